"""Reusable assembly of functionals and vectors."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.assembly.workload import Workload
from firedrake_lps.compiler.kernel import Kernel
from firedrake_lps.compiler.loops import integral_loop, vector_loop
from firedrake_lps.compiler.writer import KernelWriter
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.meshes.reference import Rule
from firedrake_lps.projection.forms import Form, as_lps_form


class FunctionalAssembler:
    """Evaluates a form with no test function, as often as needed."""

    def __init__(self, form: Form, parameters: dict[str, Any] | None = None) -> None:
        self.form = as_lps_form(form)
        self._work = work = Workload(self.form, parameters)
        self._remainder = None if work.remainder is None else backend.form_assembler(work.remainder, parameters)
        self._loops = [(kernel.writer.patches, *integral_loop(kernel)) for kernel in work.kernels]

    def by_patch(self) -> list[tuple[Patches, np.ndarray]]:
        """Return each kernel's integral over each of its patches."""
        self._work.refresh()
        for _, _, loop in self._loops:
            loop()
        return [(patches, values) for patches, values, _ in self._loops]

    def __call__(self) -> float:
        """Return the value, the same on every rank."""
        total = sum(patches.comm.allreduce(float(values.sum())) for patches, values in self.by_patch())
        total += sum(float(scale) * fd.assemble(part) for scale, part in self._work.vectors)
        return float(total + (self._remainder() if self._remainder else 0.0))


class VectorAssembler:
    """Assembles a form with a test function into its own Cofunction, `result`."""

    def __init__(self, form: Form, parameters: dict[str, Any] | None = None) -> None:
        self.form = form = as_lps_form(form)
        self._work = work = Workload(form, parameters)
        self.result = fd.Cofunction(form.arguments()[0].function_space().dual())
        self._remainder = None if work.remainder is None else backend.form_assembler(work.remainder, parameters)
        self._loops = [vector_loop(kernel, self.result) for kernel in work.kernels]

    def refresh(self) -> None:
        """Recompute the patch fields."""
        self._work.refresh()

    def __call__(self, *, refresh: bool = True) -> fd.Cofunction:
        """Assemble. Without `refresh`, patch fields keep their last values."""
        if refresh:
            self.refresh()
        with backend.accumulating(self.result):
            for loop in self._loops:
                loop()
        if self._remainder:
            self._remainder(tensor=self.result)
        for scale, part in self._work.vectors:
            self.result.dat.axpy(float(scale), fd.assemble(part).dat)
        return self.result


class PointSum:
    """Adds up an expression with a test function over given points of every cell. It refreshes no patch fields."""

    def __init__(self, patches: Patches, rule: Rule, expression: backend.Expr) -> None:
        form = expression * ufl.dx(domain=patches.mesh)
        self._result = fd.Cofunction(form.arguments()[0].function_space().dual())
        kernel = Kernel(KernelWriter(patches, rule), is_weighted=False)
        kernel.add(*kernel.writer.lower(expression))
        self._loop = vector_loop(kernel, self._result)

    def __call__(self) -> fd.Cofunction:
        """Assemble."""
        with backend.accumulating(self._result):
            self._loop()
        return self._result
