"""Divides a test's cases between the two tiers."""

import pytest


def with_slow(names, *slow):
    """Return the names as parameters, with some of them in the second tier."""
    assert set(slow) <= set(names)
    return [pytest.param(name, marks=pytest.mark.slow if name in slow else ()) for name in names]
