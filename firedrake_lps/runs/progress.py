"""A progress bar on a terminal or in a notebook, and plain lines elsewhere."""

import sys
import threading
import time
from collections import deque
from typing import Any

from tqdm import tqdm

_FIGURES = "step {n}/{total}  {desc}"
_LINE_SECONDS = 30.0
_NOTEBOOK_SECONDS = 0.5
_TIMED_STEPS = 200
_FEWEST_TIMED_STEPS = 3


def is_in_notebook() -> bool:
    """Return whether a Jupyter kernel shows what this process prints."""
    return type(sys.stdout).__module__.startswith("ipykernel")


class _Bar(tqdm):
    # By default tqdm starts a thread, and takes a semaphore that a killed job would leave behind.
    monitor_interval, _lock = 0, threading.RLock()


class _Lines(_Bar):
    """Prints a line where a bar would be redrawn, once for each step at most."""

    _shown: int | None = None

    def display(self, msg: Any = None, pos: Any = None) -> None:
        if self.n not in (self.initial, self._shown):
            self._shown = self.n
            print(self, file=sys.stderr, flush=True)


class Progress:
    """Reports on standard error: on a terminal all the time, and elsewhere at each tenth and every half minute."""

    def __init__(self, step: int, last_step: int, *, enabled: bool) -> None:
        options: dict[str, Any] = {"initial": step, "total": last_step, "unit": "step", "miniters": 1}
        options["disable"] = not enabled or step >= last_step
        self._tenth = -1  # the last one shown
        self._ends: deque[float] = deque(maxlen=_TIMED_STEPS)  # of the latest steps
        if sys.stderr.isatty():
            self._bar = _Bar(bar_format="{percentage:3.0f}% |{bar}| " + _FIGURES, dynamic_ncols=True, **options)
        elif is_in_notebook():  # which shows standard error as a warning
            layout = "{percentage:3.0f}% |{bar:20}| " + _FIGURES
            self._bar = _Bar(bar_format=layout, file=sys.stdout, mininterval=_NOTEBOOK_SECONDS, **options)
        else:
            self._bar = _Lines(
                bar_format="{percentage:3.0f}%  " + _FIGURES, mininterval=_LINE_SECONDS, leave=False, **options
            )

    def advance(self, t: float, steps_left: int) -> None:
        """Show that one more step is done, and how many would follow at its present size."""
        bar = self._bar
        if bar.disable:
            return
        self._ends.append(time.monotonic())
        bar.total = bar.n + 1 + steps_left
        bar.set_description_str(f"t = {t:g}{self._forecast(steps_left)}", refresh=False)
        bar.update()
        if (tenth := 10 * bar.n // bar.total) > self._tenth:
            self._tenth = tenth
            bar.refresh()

    def _forecast(self, steps_left: int) -> str:
        """Time the steps after the first, which compiles kernels and builds the solver. The second may compile too."""
        ends = list(self._ends)[1:]
        if len(ends) <= _FEWEST_TIMED_STEPS:
            return ""
        seconds = (ends[-1] - ends[0]) / (len(ends) - 1)
        return f"  {seconds:.3g}s/step  {tqdm.format_interval(seconds * steps_left)} left"

    def close(self) -> None:
        """End the bar's line."""
        self._bar.close()
