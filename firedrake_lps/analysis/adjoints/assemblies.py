"""`assemble` and `measure` on the tape."""

import functools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, get_working_tape, stop_annotating

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.blocks import Data, ReplayedBlock
from firedrake_lps.analysis.adjoints.constants import keep_constants
from firedrake_lps.analysis.adjoints.sensitivity import Sensitivity, without_cofunctions
from firedrake_lps.analysis.adjoints.writes import follow_unseen_move, follow_unseen_write
from firedrake_lps.assembly.arrays import holding, values_of, write_values
from firedrake_lps.assembly.conditions import constrained_rows, dirichlet_conditions
from firedrake_lps.errors import InputError
from firedrake_lps.models.placeholders import Lagged, placeholders, without_aliases
from firedrake_lps.projection.algebra import replace, with_compiler_parameters
from firedrake_lps.projection.fields import all_coefficients, patch_fields
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form, is_empty


def assemble(function: Callable[..., Any], form: Form, *, bcs: Any = None, tensor: Any = None, **keywords: Any) -> Any:
    """Assemble a functional or a vector, and record that."""
    form = with_compiler_parameters(as_lps_form(form), keywords.get("form_compiler_parameters"))
    spaces = [argument.function_space() for argument in form.arguments()]
    bcs, is_ours = dirichlet_conditions(bcs, spaces), bool(form.terms or patch_fields(form.expressions()))
    if not is_ours and not is_empty(form.plain) and (len(spaces) == 2 or not bcs):
        keep_constants(backend.constants_in(form.plain))
        _follow_unseen_data(form)
        return fd.assemble(form.plain, bcs=bcs or None, tensor=tensor, **keywords)
    if len(spaces) == 2:
        raise InputError("a matrix with LPS terms cannot go on the tape. Use lps.solve, or stop_annotating().")
    without_cofunctions(form)  # refuses now what the adjoint would
    with stop_annotating():
        if form.is_zero():
            return function(form, tensor=tensor)
        result = AssembleBlock(_Assembly(form), lambda: function(form, bcs=bcs, **keywords), bcs).record()
    return result if tensor is None else tensor.assign(result)


def _follow_unseen_data(form: LPSForm) -> None:
    """Bring the tape up to date with what a form reads, before Firedrake records it."""
    for mesh in ufl.domain.extract_domains(form.plain):
        follow_unseen_move(mesh)
    for function in all_coefficients(form.expressions()):
        follow_unseen_write(function)


def measure(function: Callable[..., Any], assembler: Any) -> Any:
    """Run a diagnostic's assembler, and record that. All its blocks share their derivatives' kernels."""

    def run() -> Any:
        result = function(assembler)
        return result if isinstance(result, float) else holding(result.function_space(), values_of(result))

    with stop_annotating():
        if assembler.form.is_zero():
            return run()
        notes = backend.notes_on(assembler)
        if "assembly" not in notes:
            notes["assembly"] = _Assembly(assembler.form, is_reused=True)
        return AssembleBlock(notes["assembly"], run, ()).record()


class _Assembly:
    """What a block needs of a form. Only one that `is_reused` keeps its derivatives: a tape may hold thousands."""

    def __init__(self, form: LPSForm, *, is_reused: bool = False) -> None:
        self.mesh = form.terms[0].patches.mesh if form.terms else form.plain.ufl_domains()[0]
        form = replace(form, {marker: marker.unknown for marker in placeholders(form, Lagged)})
        for function in all_coefficients(form.expressions()):
            if isinstance(function, fd.Function) and len(function.function_space()) > 1:
                form = without_aliases(form, function)
        self.form, self.data = form, Data.of(form.expressions())
        build = functools.partial(Sensitivity, self.form)
        self.sensitivity = functools.cache(build) if is_reused else build


class AssembleBlock(ReplayedBlock):
    """The assembly of a functional or a vector."""

    def __init__(self, assembly: _Assembly, run: Callable[[], Any], bcs: tuple[fd.DirichletBC, ...]) -> None:
        super().__init__(assembly.mesh, (), assembly.data)
        self._assembly, self._run, self._zeroed = assembly, run, bcs

    @property
    def is_over_cells(self) -> bool:
        """Whether the form has more than integrals over facets."""
        return any(integral.integral_type() == "cell" for integral in self._assembly.form.integrals())

    def record(self) -> Any:
        """Assemble, and go on the tape."""
        result = self.compute([])
        get_working_tape().add_block(self)
        self.add_output(result.create_block_variable())
        return result

    def compute(self, sources: list[np.ndarray]) -> Any:
        """Assemble."""
        return self._run() if self._assembly.form.arguments() else AdjFloat(self._run())

    def differentiate(self, sources: list[np.ndarray], output: Any, seed: Any, wanted: list[int]) -> list[np.ndarray]:
        """Return the derivatives by the Functions that the form reads."""
        sensitivity = self._assembly.sensitivity()
        sensitivity.chain.refresh()
        if sensitivity.multiplier is None:
            return [float(seed) * sensitivity.by(self.function_at(index)) for index in wanted]
        values = values_of(seed)
        values[constrained_rows(sensitivity.multiplier.function_space(), self._zeroed)] = 0
        write_values(sensitivity.multiplier, values)
        return [sensitivity.by(self.function_at(index)) for index in wanted]
