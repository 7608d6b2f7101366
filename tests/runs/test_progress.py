"""Progress in a log file and on a terminal."""

import os
import pty
import subprocess
import termios

from commands import ENVIRONMENT, PYTHON

STEPS = """
from firedrake_lps.runs.progress import Progress
progress = Progress(50, 100, enabled=True)
for step in range(51, 101):
    progress.advance(step / 10, 100 - step)
progress.close()
"""


def test_a_log_gets_the_first_step_and_each_tenth_as_plain_lines():
    output = subprocess.run([*PYTHON, "-c", STEPS], env=ENVIRONMENT, capture_output=True, check=True).stderr.decode()
    assert [line.split()[2] for line in output.split("\n")[:-1]] == [f"{n}/100" for n in (51, 60, 70, 80, 90, 100)]
    assert "\r" not in output
    assert ["left" in line for line in output.splitlines()] == [False, *[True] * 5]  # the first step tells nothing


def test_a_terminal_gets_one_line_that_is_redrawn():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    subprocess.run([*PYTHON, "-c", STEPS], env=ENVIRONMENT, stderr=terminal, check=True)
    output = os.read(screen, 100_000).decode()
    assert output.count("\n") == 1
    assert "| step 100/100  t = 10 " in output
