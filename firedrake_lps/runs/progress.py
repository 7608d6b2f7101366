"""A progress bar on a terminal, and plain lines elsewhere."""

import sys
import threading
from typing import Any

from tqdm import tqdm

_FIGURES = "step {n}/{total}  {desc}  {rate_inv_fmt}  {remaining} left"
_LINE_SECONDS = 30.0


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
        if sys.stderr.isatty():
            self._bar = _Bar(bar_format="{percentage:3.0f}% |{bar}| " + _FIGURES, dynamic_ncols=True, **options)
        else:
            self._bar = _Lines(
                bar_format="{percentage:3.0f}%  " + _FIGURES, mininterval=_LINE_SECONDS, leave=False, **options
            )

    def advance(self, t: float, steps_left: int) -> None:
        """Show that one more step is done, and how many would follow at its present size."""
        bar = self._bar
        if bar.disable:
            return
        bar.total = bar.n + 1 + steps_left
        bar.set_description_str(f"t = {t:g}", refresh=False)
        bar.update()
        if (tenth := 10 * bar.n // bar.total) > self._tenth:
            self._tenth = tenth
            bar.refresh()

    def close(self) -> None:
        """End the bar's line."""
        self._bar.close()
