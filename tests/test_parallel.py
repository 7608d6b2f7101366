"""Runs the tests marked `mpi` again on several ranks."""

import pytest
from commands import PYTHON, ROOT, run


@pytest.mark.parametrize(("ranks", "selection"), [(2, "test"), (3, "dense or taylor or any_rank")])
def test_on_several_ranks(ranks, selection):
    options = ("-n", 0, "-m", "mpi", "-k", selection, "-x", "-q", "--color=no", "--tb=short", "-p", "no:cacheprovider")
    output = run(*PYTHON, "-m", "mpi4py", "-m", "pytest", *options, cwd=ROOT, ranks=ranks)
    assert output.count(" passed") == ranks
