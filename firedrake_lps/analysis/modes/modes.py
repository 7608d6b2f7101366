"""The eigenmodes of a model about its state."""

import cmath
import dataclasses
import numbers

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from firedrake_lps import backend
from firedrake_lps.analysis.modes.pencil import Pencil
from firedrake_lps.analysis.modes.shift_invert import ShiftInvert
from firedrake_lps.assembly.arrays import write_values
from firedrake_lps.errors import InputError, import_extra, require_integer
from firedrake_lps.memory import require_memory
from firedrake_lps.models.model import Model
from firedrake_lps.solvers.failure import ConvergenceError
from firedrake_lps.solvers.recovery import problem_size

_LARGEST_RESIDUAL = 1e-6
_NUDGE = 1e-6  # of the fastest rate: how far the shift moves if it is an eigenvalue itself


@dataclasses.dataclass(frozen=True)
class Mode:
    """A small disturbance that evolves like the real part of ``(real + i imag) exp(value t)``.

    Attributes
    ----------
    value
        The growth rate plus i times the angular frequency.
    real, imag
        Functions in the state's space. ``x^H M x`` has size one, and the first has as much of that as it can.
    residual
        The norm of ``A x + value M x``, over that of ``M x`` times the size of the values that were looked for.
    """

    value: complex
    real: fd.Function
    imag: fd.Function
    residual: float


def eigenmodes(
    model: Model, count: int, near: complex = 0, *, adjoint: bool = False, options_prefix: str | None = None
) -> list[Mode]:
    """Return the modes whose values are nearest to a point, nearest first.

    The model is linearized about its present state, which is left as it is: ``M dx/dt + A x = 0``.

    Parameters
    ----------
    model
        Any with `Dt` terms. Its state should be steady.
    count
        How many. Of two conjugate values, the one above the real axis comes first.
    near
        A complex number, in units of one over time.
    adjoint
        Return the left eigenvectors of the same values: ``y^H (A + value M) = 0``.
    options_prefix
        For PETSc options of SLEPc's ``eps_`` and of the factorization.
    """
    if not isinstance(model, Model):
        raise InputError("eigenmodes needs a model. Wrap a form of your own: lps.Model(state, form, bcs=bcs).")
    if not isinstance(near, numbers.Complex) or not cmath.isfinite(near):
        raise InputError(f"near must be a finite real or complex number, not {near!r}")
    count, near, size = require_integer("count", count, minimum=1), complex(near), problem_size(model)
    import_extra("slepc4py.SLEPc", "slepc")
    require_memory(model.mesh.comm, dataclasses.replace(size, copies=2 if near.imag else 1), "direct")
    with stop_annotating():
        pencil = Pencil(model, transposed=adjoint)
        try:
            found = _nearest(pencil, count, near, near, options_prefix)
        except ConvergenceError:
            backend.release_memory(model.mesh.comm, size.unknowns)
            found = _nearest(pencil, count, near, near + _NUDGE * pencil.rate, options_prefix)
        modes = [_mode(model, pencil, value, x.conj() if adjoint else x, residual) for value, x, residual in found]
    del pencil
    backend.release_memory(model.mesh.comm, size.unknowns)
    return modes


def _nearest(
    pencil: Pencil, count: int, near: complex, shift: complex, prefix: str | None
) -> list[tuple[complex, np.ndarray, float]]:
    pairs = ShiftInvert(pencil, shift, prefix).nearest(count)
    pairs = sorted(pairs, key=lambda pair: (abs(pair[0] - near), -pair[0].imag))[:count]
    rows, sound = pencil.balance(shift)[0], []
    for value, x in pairs:
        inertia = rows * pencil.M(x) * (abs(value) + abs(value - shift))
        defect = rows * (pencil.A(x) + value * pencil.M(x))
        squares = pencil.layout.comm.allreduce(np.array([np.vdot(y, y).real for y in (defect, inertia)]))
        if not squares[0] < _LARGEST_RESIDUAL**2 * squares[1]:
            break
        sound.append((value, x, float(np.sqrt(squares[0] / squares[1]))))
    if len(sound) < count:
        raise ConvergenceError(
            f"only {len(sound)} of {count} modes near {near:g} converged. The mesh may not have so many: "
            "ask for fewer. Or move `near` closer to them."
        )
    return sound


def _mode(model: Model, pencil: Pencil, value: complex, x: np.ndarray, residual: float) -> Mode:
    comm, x = pencil.layout.comm, x.astype(complex)
    for null in pencil.nulls:
        x -= comm.allreduce(null @ x) * null
    energy, square = comm.allreduce(np.array([x.conj(), x]) @ pencil.M(x))
    x *= np.exp(-0.5j * np.angle(square / energy)) / np.sqrt(abs(energy))
    real, imag = (fd.Function(model.state.function_space(), name=name) for name in ("real", "imag"))
    write_values(real, x.real)
    write_values(imag, x.imag)
    return Mode(value, real, imag, residual)
