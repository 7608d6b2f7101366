"""The command line's grammar."""

import argparse
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from firedrake_lps import __version__
from firedrake_lps.cases import Case, all_cases
from firedrake_lps.cases.case import flag, option_metadata
from firedrake_lps.cases.values import option_types
from firedrake_lps.errors import InputError
from firedrake_lps.runs.options import FIELD_FORMATS, REFINEMENTS

_EPILOG = "exit status: 0 finished, 75 stopped early and resumable, 2 bad input, 1 failed"


def case_file_in(words: Sequence[str]) -> str | None:
    """Return the file that a command names as its case. The parser needs that case's options."""
    return words[1] if len(words) > 1 and words[0] in ("run", "converge") and words[1].endswith(".py") else None


def parser(own_cases: Mapping[str, type[Case]] | None = None) -> argparse.ArgumentParser:
    """Return the parser. The subcommand is ``action``, a case's class is ``case``, and what is not given is None."""
    top = argparse.ArgumentParser(
        prog="firedrake-lps", description="Run flows with local projection stabilization.", epilog=_EPILOG
    )
    top.add_argument("--version", action="version", version=f"firedrake-lps {__version__}")
    actions = top.add_subparsers(dest="action", required=True)
    new = actions.add_parser("new", help="write a case of your own, to edit and to run")
    new.add_argument("name", metavar="NAME", help="the file is NAME.py")
    cases = own_cases or all_cases()
    _add_cases(actions.add_parser("run", help="start a case in a new folder"), cases, is_study=False)
    converge = actions.add_parser("converge", help="repeat a case on finer meshes and steps, for error bars")
    _add_cases(converge, cases, is_study=True)
    resume = actions.add_parser(
        "resume", help="continue a run, on any number of ranks", epilog=_EPILOG, allow_abbrev=False
    )
    resume.add_argument("--t-end", type=float, metavar="T", help="a later final time")
    resume.add_argument("--dt", type=float, metavar="X", help="another step size")
    resume.add_argument(
        "--tolerance", type=float, metavar="X", help="another tolerance for the steps, or 0 to fix them"
    )
    resume.add_argument("--case", dest="file", metavar="FILE", help="the file of a case of your own")
    resume.add_argument("--runs", dest="study_runs", type=int, metavar="N", help="more runs for a convergence study")
    _add_run_options(resume)
    info = actions.add_parser("info", help="show a run's settings, progress and checkpoints")
    info.add_argument("--follow", action="store_true", help="go on showing a job's progress until it ends")
    _add_plot_options(actions.add_parser("plot", help="draw a finished or running job, or compare several"))
    for action in (resume, info):
        action.add_argument("folder", metavar="DIR", help="the run folder")
    check = actions.add_parser("check", help="try this installation, under the launcher that a job will use")
    check.add_argument("folder", metavar="DIR", nargs="?", default=".", help="where runs are to go (default: here)")
    _add_mesh_options(actions.add_parser("mesh", help="check a mesh file, list its names, and draw its boundaries"))
    actions.add_parser("list", help="show the cases")
    return top


def headline(case: type[Case]) -> str:
    """Return the first line of a case's description."""
    return (case.__doc__ or "").strip().partition("\n")[0]


def _add_cases(action: argparse.ArgumentParser, cases: Mapping[str, type[Case]], *, is_study: bool) -> None:
    parsers = action.add_subparsers(metavar="CASE", required=True, help="one of these, or your own FILE.py")
    for word, case in cases.items():
        summary, stem = _as_help(headline(case)), f"{case.name}-study" if is_study else case.name
        run = parsers.add_parser(word, help=summary, description=case.__doc__, epilog=_EPILOG, allow_abbrev=False)
        run.set_defaults(case=case)
        default = _as_help(f"a new one named {stem}, {stem}-2, ...")
        run.add_argument("--output", metavar="DIR", help=f"the run folder (default: {default})")
        if_there = run.add_mutually_exclusive_group()
        if_there.add_argument(
            "--resume", action="store_true", help="if --output holds a run, continue it with the options given here"
        )
        if_there.add_argument("--overwrite", action="store_true", help="if --output holds a run, replace it")
        if is_study:
            run.add_argument("--runs", dest="study_runs", type=int, metavar="N", help="how many (default: 3)")
            run.add_argument("--refine", dest="study_refine", choices=REFINEMENTS, help="what to halve (default: both)")
        try:
            _add_case_options(run, case)
            _add_run_options(run)
        except argparse.ArgumentError as error:
            raise InputError(f"the command has {error.argument_name} itself. Give the option another name.") from None


def _as_help(text: str) -> str:
    return text.replace("%", "%%")


def _add_plot_options(plot: argparse.ArgumentParser) -> None:
    plot.add_argument("folders", metavar="DIR", nargs="+", help="the run folder; several give their histories")
    plot.add_argument("--field", metavar="NAME", help="the field (default: the first); for several runs, a column")
    plot.add_argument("--time", type=float, metavar="T", help="one of the stored times (default: the last)")
    plot.add_argument("--mesh", action=argparse.BooleanOptionalAction, help="draw the cells (default: if they adapt)")
    plot.add_argument("--slice", type=_slice, metavar="AXIS=X", help="in 3D, such as y=0.2 (default: the middle in z)")
    plot.add_argument("--movie", action="store_true", help="draw all stored times, as an animated GIF")
    plot.add_argument("--file", metavar="PNG", help="the picture (default: DIR/flow.png, or comparison.png)")


def _slice(text: str) -> dict[str, float]:
    axis, _, place = text.partition("=")
    try:
        return {axis.strip(): float(place)}
    except ValueError:
        raise argparse.ArgumentTypeError(f"give an axis and its value, such as y=0.2, not {text!r}") from None


def _add_mesh_options(mesh: argparse.ArgumentParser) -> None:
    mesh.add_argument("mesh", metavar="FILE", help="the mesh. A .geo file is a program, and is run")
    mesh.add_argument("--scale", type=float, default=1.0, metavar="X", help="multiplies the coordinates")
    mesh.add_argument(
        "--join", action=argparse.BooleanOptionalAction, help="whether boundaries that lie back to back become one"
    )
    mesh.add_argument("--tag-files", nargs="+", metavar="FILE", help="DOLFIN's files of facet and cell tags")
    mesh.add_argument("--file", metavar="PNG", help="the picture (default: NAME-boundaries.png, here)")


def _add_case_options(run: argparse.ArgumentParser, case: type[Case]) -> None:
    group = run.add_argument_group("the flow")
    defaults = {field.name: field.default for field in dataclasses.fields(case)}
    for name, kind in option_types(case).items():
        if name in case.unused_options:
            continue
        if name in ("action", "case"):  # which the parser sets
            raise InputError(f"the command has an entry {name!r} itself. Give the option another name.")
        description, choices = (option_metadata(case, name)[key] for key in ("help", "choices"))
        if kind.item is bool:
            action: Any = argparse.BooleanOptionalAction if defaults[name] else "store_true"
            group.add_argument(flag(name), action=action, default=None, help=_as_help(description))
            continue
        description += f": {', '.join(map(str, choices))}" if choices else ""
        description += "" if defaults[name] in (None, dataclasses.MISSING) else f" (default: {defaults[name]})"
        is_path = kind.item is Path or name == "start_from"
        metavar = None if kind.choices else {float: "X", int: "N"}.get(kind.item, "PATH" if is_path else "NAME")
        keywords: dict[str, Any] = {"nargs": kind.sequence and (kind.count or "+"), "choices": kind.choices}
        group.add_argument(flag(name), type=kind.item, help=_as_help(description), metavar=metavar, **keywords)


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
