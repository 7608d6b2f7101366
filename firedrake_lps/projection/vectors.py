"""Reusable assembly of functionals and vectors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_lps.projection import backend
from firedrake_lps.projection.forms import Form, as_lps_form
from firedrake_lps.projection.lowering import Field
from firedrake_lps.projection.patches import Patches
from firedrake_lps.projection.reference import Jet
from firedrake_lps.projection.scalars import TEST, Scalar
from firedrake_lps.projection.workload import Kernel, Workload
from firedrake_lps.projection.writer import KernelWriter, PatchLoop

Component = tuple[Field, int]


class FunctionalAssembler:
    """Evaluates a form with no test function, as often as needed."""

    def __init__(self, form: Form, parameters: dict[str, Any] | None = None) -> None:
        self._work = work = Workload(as_lps_form(form), parameters)
        self._remainder = None if work.remainder is None else backend.form_assembler(work.remainder, parameters)
        self._loops: list[tuple[Patches, np.ndarray, PatchLoop]] = []
        for kernel in work.kernels:
            values = np.zeros(kernel.writer.patches.count)
            out = kernel.writer.patch_data("integral", values, write=True)
            finish = ["lanes sum = {0};", "FOR(q, POINTS) sum += results[0][q];", f"*{out} = lane_sum(sum);"]
            self._loops.append(
                (kernel.writer.patches, values, kernel.writer.loop("lps_integral", [kernel.integrand], finish))
            )

    def by_patch(self) -> list[tuple[Patches, np.ndarray]]:
        """Return each kernel's integral over each of its patches."""
        self._work.refresh()
        for _, _, loop in self._loops:
            loop()
        return [(patches, values) for patches, values, _ in self._loops]

    def __call__(self) -> float:
        """Return the value, the same on every rank."""
        total = sum(patches.comm.allreduce(values.sum()) for patches, values in self.by_patch())
        total += sum(float(scale) * fd.assemble(part) for scale, part in self._work.vectors)
        return float(total + (self._remainder() if self._remainder else 0.0))


class VectorAssembler:
    """Assembles a form with a test function into its own Cofunction, `result`."""

    def __init__(self, form: Form, parameters: dict[str, Any] | None = None) -> None:
        form = as_lps_form(form)
        self._work = work = Workload(form, parameters)
        self.result = fd.Cofunction(form.arguments()[0].function_space().dual())
        self._remainder = None if work.remainder is None else backend.form_assembler(work.remainder, parameters)
        self._loops = [self._loop(kernel) for kernel in work.kernels]

    def refresh(self) -> None:
        """Recompute the patch fields."""
        self._work.refresh()

    def __call__(self, *, refresh: bool = True) -> fd.Cofunction:
        """Assemble. Without `refresh`, patch fields keep their last values."""
        if refresh:
            self.refresh()
        self.result.dat.zero()
        with backend.one_halo_exchange(self.result):
            for loop in self._loops:
                loop()
        if self._remainder:
            self._remainder(tensor=self.result)
        for scale, part in self._work.vectors:
            self.result.dat.axpy(float(scale), fd.assemble(part).dat)
        return self.result

    def _loop(self, kernel: Kernel) -> PatchLoop:
        writer, finish = kernel.writer, []
        results: list[Scalar] = []
        for (field, component), factors in by_component(writer, kernel.integrand, TEST).items():
            size, integrate = field.element.space_dimension(), writer.bases.integration(field.element, list(factors))
            finish += [f"{{ lanes dofs[{size}];", f"  {integrate}(dofs, results + {len(results)}, tables);"]
            if field.filtered:
                finish.append(f"  subtract_interpolant(dofs, {writer.transfer(field)}, {size}, 1);")
            finish.append(
                f"  scatter({self._output(writer, field)} + {component}, dofs, {size}, {field.space.block_size}); }}"
            )
            results += list(factors.values())
        return writer.loop("lps_vector", results, finish)

    def _output(self, writer: KernelWriter, field: Field) -> str:
        def make() -> backend.LoopArgument:
            return backend.adding_to(self.result, field.index, writer.patches.lane_map(field.space))

        return writer.argument(("out", field.index), "double *restrict", make)


def by_component(writer: KernelWriter, scalar: Scalar, argument: int) -> dict[Component, dict[Jet, Scalar]]:
    """Return the factor of each jet of the `TEST` or `TRIAL` function in `scalar`, in a fixed order."""
    factors = writer.graph.coefficients(scalar, argument)
    grouped: dict[Component, dict[Jet, Scalar]] = defaultdict(dict)
    for key in sorted(factors, key=lambda key: (key.field.index, key.component, key.jet)):
        grouped[key.field, key.component][key.jet] = factors[key]
    return dict(grouped)


def read_values(function: Any, array: np.ndarray) -> np.ndarray:
    """Copy the owned values of a Function or Cofunction into an array laid out like its PETSc vector."""
    return np.concatenate([dat.data_ro.reshape(-1) for dat in function.dat], out=array)


def values_of(function: Any) -> np.ndarray:
    """Return such an array as a new one."""
    return np.concatenate([dat.data_ro.reshape(-1) for dat in function.dat])


def write_values(function: Any, array: np.ndarray) -> None:
    """Copy such an array into a Function or Cofunction."""
    start = 0
    for dat in function.dat:
        target = dat.data_wo.reshape(-1)
        target[:] = array[start : start + len(target)]
        start += len(target)


def constrained_rows(space: backend.Space, bcs: Sequence[fd.DirichletBC]) -> np.ndarray:
    """Return the owned entries of the space's vectors that the conditions fix."""
    marker = fd.Function(space)
    for dat in marker.dat:
        dat.data_wo[...] = 1
    for bc in bcs:
        if bc.parent_function_space == space:
            bc.zero(marker)
    with marker.dat.vec_ro as vector:
        return np.flatnonzero(vector.array_r == 0).astype(PETSc.IntType)
