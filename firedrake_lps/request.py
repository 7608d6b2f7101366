"""From the options of ``run``, ``converge`` and ``resume`` to a case, its folder and its keywords."""

import argparse
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from firedrake_lps.cases import Case, all_cases
from firedrake_lps.cases.case import STORED_RUN_OPTIONS, file_of, flag
from firedrake_lps.cases.files import load_case
from firedrake_lps.cases.values import typed_options
from firedrake_lps.errors import InputError, require_integer, require_positive
from firedrake_lps.parallel import Comm, on_root
from firedrake_lps.runs.stopping import walltime_seconds
from firedrake_lps.runs.storage.checkpoint_file import find_checkpoint
from firedrake_lps.runs.storage.folder import RunFolder, fresh_folder
from firedrake_lps.timestepping.control import StepLimits


@dataclass(frozen=True)
class Request:
    """What a command is to compute. The `keywords` are those of `run`, and `study` has those of a convergence study."""

    case: Case
    folder: Path
    keywords: dict[str, Any]
    study: dict[str, Any] | None

    @classmethod
    def of(cls, options: argparse.Namespace, comm: Comm) -> "Request":
        """Check the options before any long work. Collective."""
        keywords = _run_keywords(options)
        if options.action == "resume":
            return _stored_run(RunFolder(options.folder), options, keywords, comm)
        for name in ("resume", "overwrite"):
            if getattr(options, name) and options.output is None:
                raise InputError(f"{flag(name)} needs --output, the folder to look for a run in")
        if options.resume and on_root(comm, RunFolder(options.output).holds_run):
            return _stored_run(RunFolder(options.output), options, keywords, comm)
        return _new_run(options, keywords, comm)


def _run_keywords(options: argparse.Namespace) -> dict[str, Any]:
    given = _given(options, (*STORED_RUN_OPTIONS, "walltime"))
    for name, minimum in (("checkpoint_every", 1), ("keep_checkpoints", 1), ("fields_every", 0)):
        require_integer(flag(name), given.get(name, minimum), minimum=minimum)
    require_positive("--checkpoint-minutes", given.get("checkpoint_minutes", 1))
    require_positive("--fields-interval", given.get("fields_interval", 1))
    walltime_seconds(given.get("walltime", 1))
    return given | {"progress": not options.quiet}


def _given(options: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _case_options(options: argparse.Namespace, case: type[Case]) -> dict[str, Any]:
    names = ("t_end", "dt", "tolerance") if options.action == "resume" else case.__dataclass_fields__
    return typed_options(case, _given(options, names))


def _study_options(options: argparse.Namespace) -> dict[str, Any]:
    return {
        name.removeprefix("study_"): value for name, value in _given(options, ("study_runs", "study_refine")).items()
    }


def _new_run(options: argparse.Namespace, keywords: dict[str, Any], comm: Comm) -> Request:
    given = _case_options(options, options.case)
    for field in dataclasses.fields(options.case):
        if field.init and field.name not in given and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{flag(field.name)} has no default. Give it a value.")
    case = options.case.resolved(**given)
    if case.start_from is not None:
        stored_time = find_checkpoint(Path(case.start_from), comm)[1]["t"]
        if case.keep_time and case.t_end < stored_time:
            raise InputError(f"{case.start_from} is at t = {stored_time:g}. Give a later --t-end.")
        case = dataclasses.replace(case, start_from=os.path.abspath(case.start_from))
    study = _study_options(options) if options.action == "converge" else None
    if options.output is None:
        stem = case.name if study is None else f"{case.name}-study"
        return Request(case, on_root(comm, lambda: fresh_folder(stem)), keywords, study)
    if not options.overwrite:
        on_root(comm, RunFolder(options.output).require_no_run)
    return Request(case, Path(options.output), keywords | {"overwrite": options.overwrite}, study)


def _stored_run(folder: RunFolder, options: argparse.Namespace, keywords: dict[str, Any], comm: Comm) -> Request:
    """Take the stored case with the options that are given now. The resume refuses those of another problem."""
    named = options.case if options.action != "resume" else options.file and load_case(Path(options.file))
    own = named if named and file_of(named) else None
    command = _stored_command(folder, own, comm)
    case = own or all_cases()[command["case"]]
    if named not in (None, case):
        raise InputError(f"{folder.path} holds a run of {case.name}. Name that case, or choose another output folder.")
    values = typed_options(case, command["options"])
    given = _case_options(options, case)
    if "start_from" in given and os.path.abspath(given.pop("start_from")) != values["start_from"]:
        raise InputError(f"{folder.path} did not start from {options.start_from}. Choose another output folder.")
    if "t_end" in given:
        values |= {name: Case.__dataclass_fields__[name].default for name in ("steady", "eigenmodes", "near_frequency")}
    values |= given
    if given.get("tolerance") == 0:
        values |= dict.fromkeys(field.name for field in dataclasses.fields(StepLimits))
    stored = {name: value for name, value in command["run"].items() if name in STORED_RUN_OPTIONS and value is not None}
    if options.fields_every is not None or options.fields_interval is not None:  # either replaces the other
        stored = {name: value for name, value in stored.items() if name not in ("fields_every", "fields_interval")}
    study = _stored_study(folder, command, options)
    return Request(case(**values), folder.path, stored | keywords | {"resume": True}, study)


def _stored_study(folder: RunFolder, command: dict[str, Any], options: argparse.Namespace) -> dict[str, Any] | None:
    stored = command.get("study")
    if not isinstance(stored, dict):
        if options.action == "converge" or _study_options(options):
            raise InputError(f"{folder.path} holds one run, and no convergence study. Begin that in another folder.")
        return None
    if options.action == "run":
        raise InputError(f"{folder.path} holds a convergence study. Go on with `resume`, or choose another folder.")
    return {name: stored[name] for name in stored.keys() & {"runs", "refine"}} | _study_options(options)


def _stored_command(folder: RunFolder, own: type[Case] | None, comm: Comm) -> dict[str, Any]:
    """Return what began a run. The summary has the latest options, and each checkpoint those of its time."""
    on_root(comm, folder.require_run)
    command = on_root(comm, folder.read_summary).get("command")
    if not _is_command_of(own, command) and (on_root(comm, folder.checkpoints) or not isinstance(command, dict)):
        command = find_checkpoint(folder.path, comm)[1]["command"]
    if _is_command_of(own, command):
        return cast(dict[str, Any], command)
    if not isinstance(command, dict) or not isinstance(command.get("options"), dict):
        raise InputError(f"{folder.path} was written by a script. Run that script again, with resume=True.")
    if own is None and command.get("file"):  # what a folder names is never run
        raise InputError(f"{folder.path} holds a case of your own. Name its file: --case {command['file']}")
    if own is None:
        raise InputError(
            f"{folder.path} was written by a script. Run that script again, with resume=True, or name the file that "
            "defines its case with --case."
        )
    missing = ", ".join(map(flag, sorted(command["options"].keys() - own.__dataclass_fields__.keys())))
    raise InputError(
        f"{folder.path} holds a run of {command.get('case')}, whose options {file_of(own)} does not take: "
        f"{missing or 'their values are damaged'}. Name the file that began it."
    )


def _is_command_of(own: type[Case] | None, command: Any) -> bool:
    """Return whether a stored command fits a user's case, or without one, a built-in case."""
    if not isinstance(command, dict) or not all(isinstance(command.get(part), dict) for part in ("options", "run")):
        return False
    case = own or (None if command.get("file") else all_cases().get(str(command.get("case"))))
    if case is None:
        return False
    defaults = {field.name: field.default for field in dataclasses.fields(case)}
    values = command["options"].items()
    return all(name in defaults and (value is not None or defaults[name] is None) for name, value in values)
