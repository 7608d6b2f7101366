"""The commands that run on one process and need no Firedrake. Each returns the lines to print."""

import argparse
import itertools
import shlex
from collections.abc import Iterable
from pathlib import Path

from firedrake_lps import arguments
from firedrake_lps.cases import all_cases
from firedrake_lps.cases.files import write_case
from firedrake_lps.errors import InputError, require_positive
from firedrake_lps.runs.storage.folder import RunFolder


def _info(options: argparse.Namespace) -> Iterable[str]:
    from firedrake_lps.runs.info import describe, follow

    folder = RunFolder(options.folder)
    return itertools.chain(describe(folder), follow(folder) if options.follow else ())


def _plot(options: argparse.Namespace) -> Iterable[str]:
    from firedrake_lps.runs.plots import plot, save, write_movie

    folders = [RunFolder(path) for path in options.folders]
    runs = [run.path for folder in folders for run in folder.parts() or [folder]]
    place = folders[0].path if len(folders) == 1 else Path()
    view = {"mesh": options.mesh, "at": options.slice}
    if options.movie:
        if len(runs) > 1 or options.time is not None:
            raise InputError("a movie shows all the times of one run. Give one folder, and no --time.")
        file = Path(options.file or place / "flow.gif")
        write_movie(runs[0], file, options.field, **view)
    else:
        file = Path(options.file or place / ("flow.png" if len(runs) == 1 else "comparison.png"))
        save(plot(runs[0] if len(runs) == 1 else runs, options.field, options.time, **view), file)
    return [f"wrote {file}"]


def _mesh(options: argparse.Namespace) -> Iterable[str]:
    from firedrake_lps.meshes.files.checked import read_checked
    from firedrake_lps.meshes.files.report import describe, draw

    path, scale = Path(options.mesh), require_positive("--scale", options.scale)
    tag_files = options.tag_files and [Path(other) for other in options.tag_files]
    mesh = read_checked(path, scale=scale, join=options.join, tag_files=tag_files)
    yield from describe(mesh)
    picture = Path(options.file or f"{Path(path.name.removesuffix('.gz')).stem}-boundaries.png")
    draw(mesh, path.name, picture)
    yield f"wrote {picture}"


def _list(options: argparse.Namespace) -> Iterable[str]:
    return [f"{name:17}{arguments.headline(case)}" for name, case in all_cases().items()]


def _new(options: argparse.Namespace) -> Iterable[str]:
    path = write_case(options.name)
    return [f"wrote {path}. Try: firedrake-lps run {shlex.quote(str(path))}"]


REPORTS = {"info": _info, "plot": _plot, "mesh": _mesh, "list": _list, "new": _new}
