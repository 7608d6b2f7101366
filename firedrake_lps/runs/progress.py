"""A progress bar on a terminal, and plain lines elsewhere."""

import shutil
import sys
import time
from collections import deque

_BAR_WIDTH = 24
_REDRAW_SECONDS, _LINE_SECONDS = 0.1, 30.0


class Progress:
    """Reports on standard error. Only rank 0 should enable it."""

    def __init__(self, last_step: int, *, enabled: bool) -> None:
        self._last_step, self._enabled, self._is_terminal = last_step, enabled and last_step > 0, sys.stderr.isatty()
        self._marks: deque[float] = deque(maxlen=100)
        self._shown_at, self._shown_tenth = -_LINE_SECONDS, -1

    def update(self, step: int, t: float) -> None:
        """Show that `step` is done."""
        if not self._enabled:
            return
        now, share = time.monotonic(), step / self._last_step
        self._marks.append(now)
        is_due = now - self._shown_at > (_REDRAW_SECONDS if self._is_terminal else _LINE_SECONDS)
        if not is_due and int(10 * share) == self._shown_tenth:
            return
        self._shown_at, self._shown_tenth = now, int(10 * share)
        text = f"{share:4.0%}  step {step}/{self._last_step}  t = {t:g}"
        if len(self._marks) > 1:
            pace = (now - self._marks[0]) / (len(self._marks) - 1)
            text += f"  {pace:.3g} s/step  {clock_time(pace * (self._last_step - step))} left"
        if self._is_terminal:
            bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
            sys.stderr.write("\r" + f"[{bar}] {text}"[: shutil.get_terminal_size().columns - 1] + "\x1b[K")
        else:
            sys.stderr.write(text + "\n")
        sys.stderr.flush()

    def close(self) -> None:
        """End the bar's line."""
        if self._enabled and self._is_terminal and self._marks:
            sys.stderr.write("\n")


def clock_time(seconds: float) -> str:
    """Return seconds as H:MM:SS."""
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"
