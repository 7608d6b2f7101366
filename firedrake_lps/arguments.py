"""The command line's grammar."""

import argparse
import dataclasses
import typing
from typing import Any

from firedrake_lps import __version__
from firedrake_lps.cases import Case, all_cases
from firedrake_lps.cases.case import flag, option_metadata
from firedrake_lps.runs.options import FIELD_FORMATS

_EPILOG = "exit status: 0 finished, 75 stopped early and resumable, 2 bad input, 1 failed"


def parser() -> argparse.ArgumentParser:
    """Return the parser. The subcommand is ``action``, a case's class is ``case``, and what is not given is None."""
    top = argparse.ArgumentParser(
        prog="firedrake-lps", description="Run flows with local projection stabilization.", epilog=_EPILOG
    )
    top.add_argument("--version", action="version", version=f"firedrake-lps {__version__}")
    actions = top.add_subparsers(dest="action", required=True)
    cases = actions.add_parser("run", help="start a case in a new folder").add_subparsers(metavar="CASE", required=True)
    for name, case in all_cases().items():
        run = cases.add_parser(name, help=headline(case), description=case.__doc__, epilog=_EPILOG, allow_abbrev=False)
        run.set_defaults(case=case)
        run.add_argument(
            "--output", metavar="DIR", help=f"the run folder (default: a new one named {name}, {name}-2, ...)"
        )
        run.add_argument(
            "--resume", action="store_true", help="if --output holds a run, continue it with the options given here"
        )
        _add_case_options(run, case)
        _add_run_options(run)
    resume = actions.add_parser(
        "resume", help="continue a run, on any number of ranks", epilog=_EPILOG, allow_abbrev=False
    )
    resume.add_argument("--t-end", type=float, metavar="T", help="a later final time")
    resume.add_argument("--dt", type=float, metavar="X", help="another step size")
    resume.add_argument(
        "--tolerance", type=float, metavar="X", help="another tolerance for the steps, or 0 to fix them"
    )
    _add_run_options(resume)
    info = actions.add_parser("info", help="show a run's settings, progress and checkpoints")
    plot = actions.add_parser("plot", help="draw a finished or running job")
    plot.add_argument("--file", metavar="PNG", help="the picture (default: DIR/flow.png)")
    for action in (resume, info, plot):
        action.add_argument("folder", metavar="DIR", help="the run folder")
    check = actions.add_parser("check", help="try this installation, under the launcher that a job will use")
    check.add_argument("folder", metavar="DIR", nargs="?", default=".", help="where runs are to go (default: here)")
    _add_mesh_options(actions.add_parser("mesh", help="check a mesh file, list its names, and draw its boundaries"))
    actions.add_parser("list", help="show the cases")
    return top


def headline(case: type[Case]) -> str:
    """Return the first line of a case's description."""
    return (case.__doc__ or "").splitlines()[0]


def _add_mesh_options(mesh: argparse.ArgumentParser) -> None:
    mesh.add_argument("mesh", metavar="FILE", help="the mesh. A .geo file is a program, and is run")
    mesh.add_argument("--scale", type=float, default=1.0, metavar="X", help="multiplies the coordinates")
    mesh.add_argument(
        "--join", action=argparse.BooleanOptionalAction, help="whether boundaries that lie back to back become one"
    )
    mesh.add_argument("--tag-files", nargs="+", metavar="FILE", help="DOLFIN's files of facet and cell tags")
    mesh.add_argument("--file", metavar="PNG", help="the picture (default: NAME-boundaries.png, here)")


def _add_case_options(run: argparse.ArgumentParser, case: type[Case]) -> None:
    group, types = run.add_argument_group("the flow"), typing.get_type_hints(case)
    for field in dataclasses.fields(case):
        if field.name in case.unused_options:
            continue
        description = option_metadata(case, field.name)["help"]
        kind: Any = (*typing.get_args(types[field.name]), types[field.name])[0]
        if kind is bool:
            action: Any = argparse.BooleanOptionalAction if field.default else "store_true"
            group.add_argument(flag(field.name), action=action, default=None, help=description)
            continue
        choices = option_metadata(case, field.name)["choices"]
        description += f": {', '.join(choices)}" if choices else ""
        description += "" if field.default is None else f" (default: {field.default})"
        metavar = {float: "X", int: "N"}.get(kind, "NAME" if choices else "PATH")
        group.add_argument(flag(field.name), type=kind, help=description, metavar=metavar)


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output and stopping")
    group.add_argument("--checkpoint-every", type=int, metavar="STEPS", help="steps between checkpoints")
    group.add_argument(
        "--checkpoint-minutes", type=float, metavar="M", help="most minutes between checkpoints (default: 10)"
    )
    group.add_argument("--keep-checkpoints", type=int, metavar="N", help="how many of the newest to keep (default: 3)")
    group.add_argument(
        "--fields-every",
        type=int,
        metavar="STEPS",
        help="steps between ParaView snapshots, 0 for none (default: about 20 in all)",
    )
    group.add_argument("--fields-interval", type=float, metavar="T", help="time between ParaView snapshots")
    group.add_argument(
        "--fields-format", choices=FIELD_FORMATS, help="a file for each rank (the default), or one for all"
    )
    group.add_argument(
        "--walltime", metavar="HH:MM:SS", help="checkpoint and exit with 75 within this time, in any of Slurm's formats"
    )
    group.add_argument("--quiet", action="store_true", help="show warnings and errors only")
