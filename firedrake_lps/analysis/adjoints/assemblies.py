"""`assemble` on the tape."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, get_working_tape, stop_annotating

from firedrake_lps.analysis.adjoints.blocks import Data, ReplayedBlock
from firedrake_lps.analysis.adjoints.sensitivity import Sensitivity, without_cofunctions
from firedrake_lps.assembly.arrays import values_of, write_values
from firedrake_lps.assembly.conditions import constrained_rows, dirichlet_conditions
from firedrake_lps.errors import InputError
from firedrake_lps.projection.fields import patch_fields
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form, is_empty


def assemble(function: Callable[..., Any], form: Form, *, bcs: Any = None, tensor: Any = None, **keywords: Any) -> Any:
    """Assemble a functional or a vector, and record that."""
    form = as_lps_form(form)
    spaces = [argument.function_space() for argument in form.arguments()]
    bcs, is_ours = dirichlet_conditions(bcs, spaces), bool(form.terms or patch_fields(form.expressions()))
    if not is_ours and not is_empty(form.plain) and (len(spaces) == 2 or not bcs):
        return fd.assemble(form.plain, bcs=bcs or None, tensor=tensor, **keywords)
    if len(spaces) == 2:
        raise InputError("a matrix with LPS terms cannot go on the tape. Use lps.solve, or stop_annotating().")
    without_cofunctions(form)  # refuses now what the adjoint would
    with stop_annotating():
        if is_empty(form.plain) and not form.terms:
            return function(form, tensor=tensor)
        block = _AssembleBlock(form, lambda: function(form, bcs=bcs, **keywords), bcs)
        result = block.compute([])
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result if tensor is None else tensor.assign(result)


class _AssembleBlock(ReplayedBlock):
    def __init__(self, form: LPSForm, run: Callable[[], Any], bcs: tuple[fd.DirichletBC, ...]) -> None:
        mesh = form.terms[0].patches.mesh if form.terms else form.plain.ufl_domains()[0]
        super().__init__(mesh, (), Data.of(form.expressions()))
        self._form, self._run, self._zeroed = form, run, bcs

    def compute(self, sources: list[np.ndarray]) -> Any:
        return self._run() if self._form.arguments() else AdjFloat(self._run())

    def differentiate(self, sources: list[np.ndarray], output: Any, seed: Any, wanted: list[int]) -> list[np.ndarray]:
        sensitivity = Sensitivity(self._form)
        if sensitivity.multiplier is None:
            return [float(seed) * sensitivity.by(self.function_at(index)) for index in wanted]
        values = values_of(seed)
        values[constrained_rows(sensitivity.multiplier.function_space(), self._zeroed)] = 0
        write_values(sensitivity.multiplier, values)
        return [sensitivity.by(self.function_at(index)) for index in wanted]
