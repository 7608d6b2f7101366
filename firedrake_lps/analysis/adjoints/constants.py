"""Gives Firedrake's own blocks the values that Constants had when they were taped.

Those blocks read a Constant as it is at the replay. A functional of the model's time would get the last time.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block, get_working_tape

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.writes import depends_on_control
from firedrake_lps.errors import InputError

NO_CONSTANT_CONTROL = 'a Constant cannot be a control. Use Function(FunctionSpace(mesh, "R", 0), val=...).'
_REPLAYS = ("recompute", "evaluate_adj", "evaluate_tlm", "evaluate_hessian")


def keep_constants(constants: Iterable[fd.Constant]) -> None:
    """Have all blocks of the working tape, earlier and later ones, replay with these Constants as they saw them."""
    backend.tape_listener(get_working_tape(), _Keeper).constants.update(constants)


class _Keeper:
    """Is told of each block as it goes on the tape."""

    def __init__(self) -> None:
        self.constants: set[fd.Constant] = set()
        self._tape = get_working_tape()

    def __call__(self, block: Block) -> None:
        if not type(block).__module__.startswith("firedrake."):
            return
        backend.sum_broadcast_over_ranks(block)
        forms = [
            value for value in getattr(block, "__dict__", {}).values() if isinstance(value, ufl.BaseForm | backend.Expr)
        ]
        followed = [variable.output for variable in block.get_dependencies()]
        read = [c for form in forms for c in backend.constants_in(form) if not any(c is other for other in followed)]
        seen = {constant: (constant.values().copy(), constant.block_variable) for constant in read}
        for name in _REPLAYS if seen else ():
            setattr(block, name, self._as_seen(seen)(getattr(block, name)))

    @contextlib.contextmanager
    def _as_seen(self, seen: dict[fd.Constant, tuple[np.ndarray, Any]]) -> Iterator[None]:
        kept = {constant: record for constant, record in seen.items() if constant in self.constants}
        if depends_on_control(self._tape, [variable for _, variable in kept.values()]):
            raise InputError(NO_CONSTANT_CONTROL)
        present = {constant: constant.values().copy() for constant in kept}
        try:
            for constant, (values, _) in kept.items():
                constant.dat.data.flat[:] = values
            yield
        finally:
            for constant, values in present.items():
                constant.dat.data.flat[:] = values
