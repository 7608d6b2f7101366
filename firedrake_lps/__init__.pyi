# The public names: type checkers read this list, and __init__.py loads from it.

from .adaptivity.steady import AdaptiveResult as AdaptiveResult, solve_adaptive as solve_adaptive
from .adaptivity.stepper import AdaptiveMeshStepper as AdaptiveMeshStepper
from .analysis.modes.modes import Mode as Mode, eigenmodes as eigenmodes
from .analysis.modes.onset import critical_parameter as critical_parameter
from .analysis.richardson import Convergence as Convergence
from .assembly.assemble import assemble as assemble
from .cases.adaptive import AdaptiveCase as AdaptiveCase
from .cases.case import Case as Case, option as option
from .cases.cavity import Cavity as Cavity, CubicCavity as CubicCavity
from .cases.channel import Channel as Channel
from .cases.cylinder import Cylinder as Cylinder
from .cases.heated import HeatedCavity as HeatedCavity, RayleighBenard as RayleighBenard
from .cases.step import BackwardFacingStep as BackwardFacingStep
from .cases.study import convergence_study as convergence_study
from .cases.taylor_green import TaylorGreen as TaylorGreen
from .diagnostics.averages import TimeAverage as TimeAverage
from .diagnostics.extrema import (
    Extremum as Extremum,
    profile_extrema as profile_extrema,
    separation_points as separation_points,
    vortex_centre as vortex_centre,
)
from .diagnostics.forces import (
    BoundaryFlux as BoundaryFlux,
    BoundaryForce as BoundaryForce,
    BoundaryTorque as BoundaryTorque,
)
from .diagnostics.multiscale import (
    coarse_projection as coarse_projection,
    dissipation_field as dissipation_field,
    split_scales as split_scales,
)
from .diagnostics.norms import error_norm as error_norm, fitted_order as fitted_order
from .diagnostics.probes import Probe as Probe
from .diagnostics.shear import wall_shear_stress as wall_shear_stress
from .diagnostics.spectra import main_frequency as main_frequency, spectrum as spectrum
from .diagnostics.statistics.batches import Estimate as Estimate
from .diagnostics.statistics.energy_spectrum import EnergySpectrum as EnergySpectrum
from .diagnostics.statistics.flow_statistics import FlowStatistics as FlowStatistics, WallProfiles as WallProfiles
from .diagnostics.statistics.means import Mean as Mean
from .diagnostics.vortices import q_criterion as q_criterion, stream_function as stream_function, vorticity as vorticity
from .errors import (
    CheckpointError as CheckpointError,
    InputError as InputError,
    LPSError as LPSError,
    OutputError as OutputError,
)
from .meshes.arrays import mesh_from_arrays as mesh_from_arrays
from .meshes.levels import parent_mesh as parent_mesh, prolong as prolong, refinement_level as refinement_level
from .meshes.reading import read_mesh as read_mesh
from .meshes.refinement import refine as refine
from .meshes.regions import by_region as by_region
from .meshes.tags import tags as tags
from .models.convection_diffusion import ConvectionDiffusion as ConvectionDiffusion
from .models.eddy_viscosity import smagorinsky as smagorinsky, wale as wale
from .models.flow import NavierStokes as NavierStokes, Oseen as Oseen, Stokes as Stokes
from .models.model import Model as Model
from .models.placeholders import Dt as Dt, lagged as lagged
from .models.scalars import Scalar as Scalar
from .models.terms import Term as Term
from .projection.algebra import action as action, derivative as derivative, replace as replace
from .projection.elements import enriched_element as enriched_element, linear_part as linear_part, set_to as set_to
from .projection.fluctuation import Fluctuation as Fluctuation, NodalFluctuation as NodalFluctuation
from .projection.forms import LPSForm as LPSForm
from .projection.inf_sup import local_inf_sup as local_inf_sup
from .runs.job import RunStopped as RunStopped
from .runs.loop import run as run
from .runs.plots import plot as plot, plot_run as plot_run
from .runs.results import save_result as save_result
from .runs.storage.history import read_history as read_history
from .runs.stored_run import StoredRun as StoredRun, open_run as open_run
from .runs.warm_start import start_from as start_from
from .solvers.failure import ConvergenceError as ConvergenceError
from .solvers.iterations import Newton as Newton, OseenIteration as OseenIteration
from .solvers.model_solver import Statistics as Statistics
from .solvers.presets import PRESETS as PRESETS
from .solvers.solver import Solver as Solver, solve as solve
from .solvers.steady import solve_steady as solve_steady
from .stabilization.base import Galerkin as Galerkin, Stabilization as Stabilization, Terms as Terms
from .stabilization.capturing import capturing_viscosity as capturing_viscosity
from .stabilization.equation import Equation as Equation
from .stabilization.gradient import GradientLPS as GradientLPS
from .stabilization.least_squares import LeastSquaresLPS as LeastSquaresLPS
from .stabilization.local_projection import Projection as Projection
from .stabilization.nodal import NodalLPS as NodalLPS
from .stabilization.one_level import OneLevelLPS as OneLevelLPS
from .stabilization.residual_based import (
    ASGS as ASGS,
    GLS as GLS,
    SUPG as SUPG,
    SUPGPSPG as SUPGPSPG,
    GradDiv as GradDiv,
    ReducedSUPG as ReducedSUPG,
)
from .stabilization.scales import Scales as Scales
from .stabilization.streamline import StreamlineLPS as StreamlineLPS
from .stabilization.three_term import ThreeTermLPS as ThreeTermLPS
from .timestepping.runge_kutta import ESDIRK4 as ESDIRK4
from .timestepping.schemes import (
    BDF2 as BDF2,
    CrankNicolson as CrankNicolson,
    ImplicitEuler as ImplicitEuler,
    Scheme as Scheme,
    SemiImplicitCrankNicolson as SemiImplicitCrankNicolson,
    SemiImplicitEuler as SemiImplicitEuler,
)
from .timestepping.step import Stage as Stage, Step as Step, StepResult as StepResult
from .timestepping.stepper import TimeStepper as TimeStepper

__version__: str
