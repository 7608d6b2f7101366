"""The derivatives of a form by its data."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps.analysis.chain import Chain, Gradient
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.errors import InputError
from firedrake_lps.projection.algebra import action
from firedrake_lps.projection.forms import LPSForm, is_empty


class Sensitivity:
    """A functional, or a linear form applied to the Function `multiplier`, with its gradients."""

    def __init__(self, form: LPSForm) -> None:
        form, self._loads = without_cofunctions(form)
        self.multiplier = fd.Function(form.arguments()[0].function_space()) if form.arguments() else None
        self.functional = action(form, self.multiplier) if form.arguments() else form
        self.chain = Chain(self.functional)
        self._gradients: dict[int, Gradient] = {}

    def gradient(self, function: fd.Function) -> Gradient:
        """Return the gradient by a Function. After any change of the data, refresh the `chain`."""
        if id(function) not in self._gradients:
            self._gradients[id(function)] = Gradient(self.functional, function, self.chain)
            self.chain.refresh()
        return self._gradients[id(function)]

    def by(self, function: Any) -> np.ndarray:
        """Return the owned entries of the derivative by a Function or a Cofunction."""
        if isinstance(function, fd.Cofunction):
            return sum(float(scale) for scale, load in self._loads if load is function) * values_of(self.multiplier)
        return self.gradient(function)()


def without_cofunctions(form: LPSForm) -> tuple[LPSForm, list[tuple[Any, fd.Cofunction]]]:
    """Return a form's integrals and terms, and its Cofunctions with their factors."""
    plain, rest, loads = form.plain, LPSForm(None, form.terms, form.arguments()), []
    is_sum = isinstance(plain, ufl.FormSum)
    for part, scale in zip(plain.components(), plain.weights(), strict=True) if is_sum else [(plain, 1)]:
        if isinstance(part, fd.Cofunction) and not ufl.algorithms.extract_coefficients(ufl.as_ufl(scale)):
            loads.append((scale, part))
        elif isinstance(part, ufl.Form) and not part.base_form_operators():
            rest += scale * LPSForm(part)
        elif not is_empty(part):
            raise InputError(
                "the tape cannot follow an interpolation, an external operator or a scaled Cofunction inside this "
                "form. Put that part into a Function first."
            )
    return rest, loads
