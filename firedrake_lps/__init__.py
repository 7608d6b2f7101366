"""Local projection stabilization for Firedrake.

Names are imported on first use, so that the command line can answer without starting Firedrake.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ("LPSError", "InputError", "CheckpointError", "OutputError"),
    "projection.fluctuation": ("Fluctuation", "NodalFluctuation"),
    "projection.forms": ("LPSForm",),
    "projection.algebra": ("derivative", "action", "replace"),
    "projection.assembly": ("assemble",),
    "projection.elements": ("enriched_element", "linear_part", "set_to"),
    "projection.inf_sup": ("local_inf_sup",),
    "stabilization.base": ("Stabilization", "Terms", "Galerkin"),
    "stabilization.equation": ("Equation",),
    "stabilization.scales": ("Scales",),
    "stabilization.local_projection": ("Projection",),
    "stabilization.gradient": ("GradientLPS",),
    "stabilization.three_term": ("ThreeTermLPS",),
    "stabilization.streamline": ("StreamlineLPS",),
    "stabilization.nodal": ("NodalLPS",),
    "stabilization.least_squares": ("LeastSquaresLPS",),
    "stabilization.residual_based": ("SUPGPSPG", "ReducedSUPG", "SUPG", "GradDiv", "GLS", "ASGS"),
    "models.placeholders": ("Dt", "lagged"),
    "models.model": ("Model",),
    "models.convection_diffusion": ("ConvectionDiffusion",),
    "models.flow": ("Stokes", "Oseen", "NavierStokes"),
    "solvers.solver": ("solve", "Solver", "ConvergenceError"),
    "solvers.presets": ("PRESETS",),
    "solvers.iterations": ("Newton", "OseenIteration"),
    "solvers.steady": ("solve_steady", "Statistics"),
    "timestepping.schemes": ("Scheme", "ImplicitEuler", "SemiImplicitEuler", "CrankNicolson", "BDF2"),
    "timestepping.stepper": ("TimeStepper",),
    "diagnostics.norms": ("error_norm", "fitted_order"),
    "diagnostics.probes": ("Probe",),
    "diagnostics.vortices": ("stream_function", "vorticity"),
    "diagnostics.extrema": ("Extremum", "profile_extrema", "vortex_centre", "separation_points"),
    "diagnostics.forces": ("BoundaryForce",),
    "diagnostics.averages": ("TimeAverage",),
    "diagnostics.multiscale": ("coarse_projection", "split_scales", "dissipation_field"),
    "diagnostics.spectra": ("spectrum", "main_frequency"),
    "meshes.reading": ("read_mesh",),
    "meshes.arrays": ("mesh_from_arrays",),
    "meshes.levels": ("refinement_level", "parent_mesh", "prolong"),
    "meshes.refinement": ("refine",),
    "runs.loop": ("run", "RunStopped"),
    "runs.history": ("read_history",),
    "runs.warm_start": ("start_from",),
    "runs.plots": ("plot_run",),
    "cases.case": ("Case",),
    "cases.cavity": ("Cavity", "CubicCavity"),
    "cases.step": ("BackwardFacingStep",),
    "cases.cylinder": ("Cylinder",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
