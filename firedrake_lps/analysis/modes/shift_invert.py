"""The eigenvalues nearest to a complex point, with a real PETSc.

``T = -(A + shift M)^-1 M`` has the eigenvalues ``1 / (value - shift)``. It acts on the real and imaginary parts side by
side. That real operator has their conjugates too, whose vectors vanish when the parts are put together again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from firedrake_lps import backend
from firedrake_lps.analysis.modes.pencil import Pencil
from firedrake_lps.errors import import_extra
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.parameters import avoid_pord_if_dense
from firedrake_lps.solvers.pinning import pin
from firedrake_lps.solvers.presets import PRESETS

_KRYLOV = {"ksp_rtol": 1e-11, "ksp_atol": 0, "ksp_max_it": 120}
_STALLED = 1e-8
_RESTARTS = 200
_TOLERANCE, _ROUGH = 1e-10, 1e-3
_SAME, _INFINITE = 1e-8, 1e-13  # relative to an eigenvalue of T, and to the largest one
_DEPENDENT = 0.1  # the Gram matrix of an invariant subspace's joined basis has the eigenvalues 0, 1 and 2


class ShiftInvert:
    """T in balanced units."""

    def __init__(self, pencil: Pencil, shift: complex, options_prefix: str | None) -> None:
        self._pencil, self._shift, self._comm = pencil, shift, pencil.layout.comm
        self._rows, self._columns = pencil.balance(shift)
        self._parts = 2 if shift.imag else 1
        matrix = self._sparse()
        self._options = petsctools.OptionsManager(
            {**PRESETS["direct"], **_KRYLOV}, options_prefix, default_prefix="lps_modes"
        )
        avoid_pord_if_dense(self._options, "", matrix)
        self._shifted = _Shell(matrix, lambda x: self._split(self._times_shifted(self._joined(x))))
        self._ksp = PETSc.KSP().create(comm=self._comm)
        self._ksp.setOperators(self._shifted.petsc, matrix)
        self._options.set_from_options(self._ksp)
        self._ksp.addConvergenceTest(_StallTest(), prepend=True)
        self._solution, self._right = matrix.createVecs()
        self._has_failed = False

    def _sparse(self) -> PETSc.Mat:
        pencil, shift = self._pencil, self._shift
        matrix, mass = pencil.stiffness.copy(), pencil.mass.copy()
        columns, rows = matrix.createVecs()
        for part in (matrix, mass):
            part.diagonalScale(_filled(rows, self._rows), _filled(columns, self._columns))
        matrix.axpy(shift.real, mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        pin(matrix, [_filled(columns.duplicate(), null / self._columns) for null in pencil.nulls])
        if self._parts == 1:
            return matrix
        blocks = [[matrix, mass * -shift.imag], [mass * shift.imag, matrix]]
        return PETSc.Mat().createNest(blocks, comm=self._comm).convert("aij", PETSc.Mat())

    def _joined(self, parts: np.ndarray) -> np.ndarray:
        return parts if self._parts == 1 else parts[: len(self._rows)] + 1j * parts[len(self._rows) :]

    def _split(self, x: np.ndarray) -> np.ndarray:
        return x.real if self._parts == 1 else np.concatenate([x.real, x.imag])

    def _times_shifted(self, x: np.ndarray) -> np.ndarray:
        pencil, x = self._pencil, self._columns * x
        return self._rows * (pencil.A(x) + self._shift * pencil.M(x) if self._shift else pencil.A(x))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return T x. After a failure that is zero, since SLEPc could not survive an exception."""
        if self._parts == 1 and np.iscomplexobj(x):
            return self(x.real) + 1j * self(x.imag)
        if not self._has_failed:
            _filled(self._right, self._split(-self._rows * self._pencil.M(self._columns * x)))
            self._ksp.solve(self._right, self._solution)
            self._has_failed = self._ksp.getConvergedReason() < 0
        return self._joined(np.zeros_like(self._right.array_r) if self._has_failed else self._solution.array_r.copy())

    def nearest(self, count: int) -> list[tuple[complex, np.ndarray]]:
        """Return at least `count` eigenvalues and vectors if there are so many, in the model's units."""
        with self._options.inserted_options():
            basis, images = self._complete_subspace(count)
        if self._has_failed:
            raise ConvergenceError(f"the linearized equations cannot be solved with the shift {self._shift:g}")
        inverses, weights = self._comm.bcast(_eigenpairs(self._projected(basis, images)))
        found = zip(inverses, weights.T @ images, strict=True)
        return [(self._shift + 1 / complex(inverse), self._columns * x) for inverse, x in found if inverse]

    def _projected(self, basis: np.ndarray, images: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(basis.conj() @ images.T)

    def _complete_subspace(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return an orthonormal basis that holds the `count` largest eigenvalues of T, and its images.

        A Krylov space has only one copy of a repeated value, but for rounding. So the search is repeated from a new
        vector beside all that is known, until the largest value there is too small to count.
        """
        basis = images = np.zeros((0, len(self._rows)))
        more = self._search(basis, count, _TOLERANCE)[1]
        while len(more) and not self._has_failed:
            basis, images = np.vstack([basis, more]), np.vstack([images, [*map(self, more)]])
            sizes = self._comm.bcast(np.sort(np.abs(np.linalg.eigvals(self._projected(basis, images)))))
            if len(sizes) < count or sizes[-count] < _INFINITE * sizes[-1]:
                break
            if self._search(basis, 1, _ROUGH)[0] < (1 - 10 * _ROUGH) * sizes[-count]:
                break
            largest, more = self._search(basis, 1, _TOLERANCE)
            if largest < (1 + _SAME) * sizes[-count]:
                break
        return basis, images

    def _search(self, known: np.ndarray, count: int, tolerance: float) -> tuple[float, np.ndarray]:
        """Return the largest eigenvalue's size beside an invariant subspace, and orthonormal vectors that extend it."""
        SLEPc = import_extra("slepc4py.SLEPc", "slepc")

        def beside_known(x: np.ndarray) -> np.ndarray:
            return x - self._comm.allreduce(known.conj() @ x) @ known

        def product(x: np.ndarray) -> np.ndarray:
            return beside_known(self(beside_known(x)))

        operator = _Shell(self._shifted.petsc, lambda x: self._split(product(self._joined(x))))
        size, vector = operator.petsc.getSize()[0], self._right.duplicate()
        wanted = min(self._parts * count, size)
        eps = SLEPc.EPS().create(comm=self._comm)
        eps.setOptionsPrefix(self._options.options_prefix)
        eps.setOperators(operator.petsc)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(wanted, min(max(3 * wanted, wanted + 24), size))
        eps.setTolerances(tolerance, _RESTARTS)
        noise = np.random.default_rng([self._comm.rank, len(known)]).standard_normal(vector.getLocalSize())
        # Two products leave nothing of the infinite eigenvalues, which constraints have.
        eps.setInitialSpace(_filled(vector, self._split(product(product(self._joined(noise))))))
        eps.setFromOptions()
        if not self._has_failed and vector.norm() > 0:
            eps.solve()
        if self._has_failed or not vector.norm() > 0 or not eps.getConverged():
            return 0.0, known[:0]
        vectors = np.array([beside_known(self._joined(v.array_r.copy())) for v in eps.getInvariantSubspace()])
        return abs(eps.getEigenvalue(0)), self._orthonormal(vectors)

    def _orthonormal(self, vectors: np.ndarray) -> np.ndarray:
        sizes, directions = self._comm.bcast(np.linalg.eigh(self._comm.allreduce(vectors.conj() @ vectors.T)))
        kept = sizes > _DEPENDENT
        return (directions[:, kept] / np.sqrt(sizes[kept])).T @ vectors


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a small matrix's values and vectors. Those of a repeated value are orthonormal, and real if it is."""
    values, vectors = (part.astype(complex) for part in np.linalg.eig(matrix))
    for value in values.copy():
        copies = np.flatnonzero(np.abs(values - value) <= _SAME * abs(value))
        mean = values[copies].mean()
        mean = mean.real if np.isrealobj(matrix) and abs(mean.imag) <= _SAME * abs(mean) else mean
        _, sizes, directions = np.linalg.svd(matrix - mean * np.eye(len(matrix)))
        if len(copies) > 1 and sizes[-len(copies)] <= 10 * _SAME * abs(mean):
            values[copies], vectors[:, copies] = mean, directions[-len(copies) :].conj().T
    return values, vectors


class _StallTest:
    """Accepts a small residual that has stopped falling. Near an eigenvalue, the solution's rounding is large."""

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._first = self._last = norm
        has_stalled, self._last = self._last / 2 < norm < _STALLED * self._first, norm
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if has_stalled else PETSc.KSP.ConvergedReason.ITERATING


class _Shell:
    """A PETSc matrix that applies a function to the owned entries."""

    def __init__(self, like: PETSc.Mat, product: Callable[[np.ndarray], np.ndarray]) -> None:
        self._product = product
        self.petsc = PETSc.Mat().createPython(like.getSizes(), backend.lent(self), comm=like.comm)
        self.petsc.setUp()

    def mult(self, matrix: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _filled(y, self._product(x.array_r))


def _filled(vector: PETSc.Vec, values: np.ndarray) -> PETSc.Vec:
    with backend.writing(vector) as own:
        own[:] = values
    return vector
