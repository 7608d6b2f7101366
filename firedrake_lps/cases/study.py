"""A convergence study: one case on ever finer meshes and steps, each in a run folder of its own."""

import dataclasses
import logging
import math
from collections.abc import Iterator, Mapping
from typing import Any, Unpack

from firedrake_lps import __version__
from firedrake_lps.analysis.richardson import Convergence
from firedrake_lps.cases.case import PAIRS, Case, command_of
from firedrake_lps.errors import InputError, LPSError, choose, require_integer
from firedrake_lps.parallel import Comm, log, on_root, show
from firedrake_lps.runs.options import REFINEMENTS, CaseKeywords
from firedrake_lps.runs.storage.folder import PathLike, RunFolder
from firedrake_lps.runs.storage.folder_lock import FolderLock
from firedrake_lps.runs.storage.history import main_columns
from firedrake_lps.runs.storage.plain import as_plain
from firedrake_lps.runs.storage.removal import remove_run
from firedrake_lps.timestepping.schemes import SCHEMES

_SMALLEST_RTOL = 1e-10
_NO_RESULTS = ("artificial_dissipation", "divergence")  # errors themselves, whose limit is zero
_FREE_OPTIONS = ("solver", "iteration")  # which do not change a result


def convergence_study(
    case: Case, output: PathLike, *, runs: int = 3, refine: str = "both", **keywords: Unpack[CaseKeywords]
) -> dict[str, Convergence]:
    """Run a case several times, halving its cells and steps each time, and judge each of its results.

    Those are the numbers of the case's `report`, the history's last row as ``"last NAME"``, and its means over time as
    ``"mean NAME"``. Rank 0 shows them in a table.

    Parameters
    ----------
    case
        The coarsest run. Its `finer_mesh` gives the others their meshes.
    output
        The study's folder, which gets ``run-1``, ``run-2``, ... and a summary.
    runs
        At least three. A resume may add more.
    refine
        ``"mesh"``, ``"step"`` or ``"both"``.
    **keywords
        Those of `run`, such as `resume`.
    """
    from mpi4py import MPI

    if not isinstance(case, Case):
        raise InputError(f"a convergence study needs a case, such as lps.Cavity(cells=8), not {case!r}")
    study = _Study(case, RunFolder(output), require_integer("runs", runs, minimum=3), refine, MPI.COMM_WORLD)
    return study.run(keywords)


class _Study:
    def __init__(self, case: Case, folder: RunFolder, runs: int, refine: str, comm: Comm) -> None:
        self._folder = folder
        self._comm = comm
        self._plan = {"runs": runs, "refine": refine}
        self._refines_mesh, refines_step = choose("refine", refine, REFINEMENTS)
        self._refines_step = refines_step and not case.steady
        if not (self._refines_mesh or self._refines_step):
            raise InputError("a steady case has no step to refine. Refine its mesh.")
        self._cases = [case]
        for _ in range(runs - 1):
            self._cases.append(self._finer(self._cases[-1]))

    def _finer(self, case: Case) -> Case:
        options = dict(case.finer_mesh()) if self._refines_mesh else {}
        options["rtol"] = max(case.rtol / 4, min(case.rtol, _SMALLEST_RTOL))  # or the solver's error would stay
        if self._refines_step:
            limits = {name: getattr(case, name) for name in ("dt", "min_dt", "max_dt")}
            options |= {name: limit / 2 for name, limit in limits.items() if limit}
            if case.tolerance:
                options["tolerance"] = case.tolerance / 2 ** SCHEMES[case.scheme]().error_power
            if case.max_courant and not self._refines_mesh:
                options["max_courant"] = case.max_courant / 2
        return dataclasses.replace(case, **options)

    def run(self, keywords: CaseKeywords) -> dict[str, Convergence]:
        """Hold the folder, and keep its summary up to date."""
        command = command_of(self._cases[0], keywords) | {"study": self._plan}
        lock = FolderLock(self._folder)

        def summarize(status: str, **entries: Any) -> None:
            summary = {"status": status, "command": command, **entries, "version": __version__}
            on_root(self._comm, lambda: self._folder.write_summary(summary))

        try:
            on_root(self._comm, lock.take)
            on_root(self._comm, lambda: self._prepare_folder(command, keywords))
            summarize("running")
            try:
                results = self._judged(self._run_all(keywords | {"resume": True, "overwrite": False}))
            except (SystemExit, LPSError) as error:
                is_stop = isinstance(error, SystemExit)
                summarize("stopped" if is_stop else "failed", reason=getattr(error, "reason", str(error)))
                raise
            summarize("finished", results=results)
        finally:
            lock.release()
        show(self._comm, "\n".join(_table(results)), enabled=keywords.get("progress", True))
        self._warn_of_coarse_runs(results)
        return results

    def _prepare_folder(self, command: dict[str, Any], keywords: CaseKeywords) -> None:
        folder = self._folder
        if keywords.get("resume") and keywords.get("overwrite"):
            raise InputError("give either resume or overwrite, not both")
        if keywords.get("overwrite"):
            remove_run(folder)
        if not keywords.get("resume"):
            folder.require_no_run()
        if folder.holds_run():
            _require_same_study(folder, command)
        folder.drop_obeyed_stop_file()

    def _run_all(self, keywords: Any) -> list[dict[str, Any]]:
        summaries: list[dict[str, Any]] = []
        for number, case in enumerate(self._cases, start=1):
            part = self._folder.part(number)
            if summaries and not case.steady:  # the first run's last step may have ended after t_end
                case = dataclasses.replace(case, t_end=summaries[0]["t"])
            summary = on_root(self._comm, part.read_summary)
            if summary.get("status") != "finished" or summary.get("t_end") != (0 if case.steady else case.t_end):
                line = f"run {number} of {len(self._cases)}: {part.path}"
                show(self._comm, line, enabled=keywords.get("progress", True))
                on_root(self._comm, part.share_stop_file_of_parent)
                summary = case.run(part.path, **keywords)
            summaries.append(summary)
        return summaries

    def _judged(self, summaries: list[dict[str, Any]]) -> dict[str, Convergence]:
        case = self._cases[0]
        degree = PAIRS[case.pair][0]
        # Forces and other functionals can converge twice as fast as the fields' gradients.
        orders = [(degree, 2 * degree + 1)] if self._refines_mesh else []
        if self._refines_step:
            power = SCHEMES[case.scheme]().error_power
            orders.append((power - 1, power))
        usual, highest = min(low for low, _ in orders), max(high for _, high in orders)
        found = [dict(_results_in(summary, is_steady=case.steady)) for summary in summaries]
        series = {name: [results[name] for results in found] for name in found[0] if all(name in r for r in found)}
        return {name: Convergence.of(v, usual_order=usual, highest_order=highest) for name, v in series.items()}

    def _warn_of_coarse_runs(self, results: Mapping[str, Convergence]) -> None:
        if doubtful := [name for name, result in results.items() if not result.is_asymptotic]:
            log(
                self._comm,
                logging.WARNING,
                f"not yet in the asymptotic range: {', '.join(doubtful)}. Their error bars are guesses. Add a finer "
                f"run: resume with runs={len(self._cases) + 1} (--runs).",
            )


def _require_same_study(folder: RunFolder, command: dict[str, Any]) -> None:
    """A finished run is not looked at again, so the study has to compare the options itself."""
    stored = folder.read_summary().get("command", {})
    if not isinstance(stored.get("study"), dict) or not isinstance(stored.get("options"), dict):
        raise InputError(f"{folder.path} holds a run, but no convergence study. Choose another output folder.")
    before, now = (
        {"case": c.get("case"), "refine": c["study"].get("refine"), **c["options"]} for c in (stored, command)
    )
    for name in before.keys() - {"t_end", *_FREE_OPTIONS}:
        value = as_plain(now.get(name))
        if before[name] != (list(value) if isinstance(value, tuple) else value):
            raise InputError(
                f"{folder.path} holds another study: {name} was {before[name]!r} and is now {value!r}. "
                "Overwrite it, or choose another output folder."
            )


def _results_in(summary: Mapping[str, Any], *, is_steady: bool) -> Iterator[tuple[str, float]]:
    yield from _numbers_in("", summary.get("results", {}))
    for kind in ("last",) if is_steady else ("last", "mean"):
        columns = summary.get(kind, {})
        names = [name for name in main_columns(columns) if not name.endswith((*_NO_RESULTS, "unresolved_share"))]
        yield from _numbers_in(kind, {name: columns[name] for name in names})


def _numbers_in(name: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, dict | list | tuple):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _numbers_in(f"{name} {key}".lstrip(), entry)
    elif isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        yield name, float(value)


def _table(results: Mapping[str, Convergence]) -> Iterator[str]:
    width = max(map(len, ["result", *results]))
    yield f"{'result':{width}}  {'finest run':>15}  order  {'extrapolated':>15}  error bar"
    for name, result in results.items():
        order = "-" if result.order is None else f"{result.order:.2f}"
        limit = "-" if result.extrapolated is None else f"{result.extrapolated:.8g}"
        doubt = "" if result.is_asymptotic else " ?"
        yield f"{name:{width}}  {result.values[-1]:15.8g}  {order:>5}  {limit:>15}  {result.error:9.1e}{doubt}"
