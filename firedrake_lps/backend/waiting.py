"""Tells the user what a long silence is for."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator

from firedrake_lps.parallel import Comm, logger


class Wait:
    """Adds up the time spent on one kind of work, and gives its reason once that exceeds `patience` seconds."""

    def __init__(self, reason: str, patience: float = 3.0) -> None:
        self._reason, self._patience, self._is_explained = reason, patience, False

    @contextlib.contextmanager
    def __call__(self, comm: Comm) -> Iterator[None]:
        """Count the time of a block. The reason appears while it runs."""
        if self._is_explained or comm.rank:
            yield
            return
        timer, began = threading.Timer(self._patience, self._explain), time.monotonic()
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self._patience -= time.monotonic() - began

    def _explain(self) -> None:
        self._is_explained = True
        if logger.isEnabledFor(logging.INFO):
            logger.info(self._reason)
        elif logger.level == logging.NOTSET:  # a script that has not asked for silence
            print(self._reason, file=sys.stderr, flush=True)


compiling = Wait("compiling the kernels for this kind of problem; later runs will find them in the cache")
