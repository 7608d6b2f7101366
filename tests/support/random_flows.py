"""Small flows that a seed puts together from the public keywords, each with a solution that its spaces hold."""

import dataclasses
import random
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake import div, dot, grad
from problems import coarse_mesh, flow_space, near, with_tags

import firedrake_lps as lps

CUT, OVERLAP = 11, 12
SCHEMES = (lps.ImplicitEuler, lps.SemiImplicitEuler, lps.CrankNicolson, lps.BDF2, lps.ESDIRK4)
# The kinds of boundary that the solution allows on each side. All but "slip" and "outflow" take their data from it.
ENDS = ("velocity", "traction", "pressure", "pressure and tangent", "outflow")
SIDES = {1: ENDS[:-1], 2: ENDS, 3: ("velocity", "slip", "normal", "traction"), 4: ("velocity", "velocity", "traction")}
SIDES |= dict.fromkeys((5, 6), ("velocity", "slip", "normal"))


@dataclasses.dataclass(frozen=True)
class RandomFlow:
    shape: str
    levels: int
    pair: str
    method: str | None
    model: str
    stress: str
    convection: str
    sides: tuple[str, ...]
    scheme: type
    adapts: bool
    preset: str
    is_turned: bool
    is_strained: bool
    length: float
    speed: float
    reynolds: float

    @classmethod
    def of(cls, seed):
        choose = random.Random(seed).choice
        shape = choose(["quadrilateral"] * 3 + ["triangle"] * 3 + ["tetrahedron", "hexahedron"])
        is_plane, levels = shape in ("quadrilateral", "triangle"), choose([0, 1, 1])
        pair = choose(["1/1", "2/1", "2/2"] + ["3/2"] * is_plane)
        has_lps = levels and (shape in ("quadrilateral", "hexahedron") or (is_plane and pair[0] > "1"))
        method = choose([None, "SUPGPSPG", "GLS"] + ["GradientLPS", "ThreeTermLPS"] * bool(has_lps))
        sides = tuple(choose(SIDES[tag]) for tag in range(1, 5 if is_plane else 7))
        if choose([False, False, False, True]):
            sides = tuple(kind if kind in ("slip", "normal") else "velocity" for kind in sides)
        return cls(
            *(shape, levels, pair, method, choose(["NavierStokes"] * 3 + ["Oseen", "Stokes"])),
            *(choose(["laplacian", "symmetric"]), choose(["convective", "skew", "divergence"]), sides),
            *(choose(SCHEMES), choose([False, False, True]), choose(["direct", "multigrid"])),
            is_turned=choose([False, True]) and not {"normal", "pressure and tangent"} & set(sides),
            is_strained=choose([False, True]) and method in ("SUPGPSPG", "GLS", "GradientLPS"),
            length=10.0 ** choose(range(-5, 4)),
            speed=10.0 ** choose(range(-4, 3)),
            reynolds=choose([0.01, 1, 5]),
        )

    @cached_property
    def axes(self):
        axes = np.eye(len(self.sides) // 2)
        axes[:2, :2] = [[0.8, 0.6], [-0.6, 0.8]] if self.is_turned else axes[:2, :2]
        return axes

    def mesh(self):
        """A graded box, with a tagged cross-section and a tag that overlaps a part of the first side."""
        where = {CUT: lambda x, *_: near(x, 0.5), OVERLAP: lambda x, y, *_: near(x, 0) and y < 0.6}
        mesh = with_tags(coarse_mesh(self.shape, 2 if self.levels or len(self.axes) == 3 else 4), where)
        points = mesh.coordinates.dat.data
        points[:, 1] **= 1.5
        points[:] = self.length * points @ self.axes
        return lps.refine(mesh, self.levels) if self.levels else mesh

    @property
    def dt(self):
        return 0.1 * self.length / self.speed

    def build(self, mesh, *, is_disturbed):
        """Return the flow at its exact first state, and that solution. A disturbed one has another forcing."""
        length, speed, t = fd.Constant(self.length), fd.Constant(self.speed), fd.Constant(0.0)
        nu, space = fd.Constant(self.speed * self.length / self.reynolds), flow_space(mesh, self.pair)
        along, across = (fd.Constant(axis) for axis in self.axes[:2])
        x, y = (dot(axis, fd.SpatialCoordinate(mesh)) / length for axis in (along, across))
        # A wind from earlier steps is exact only if the flow does not change along it.
        rate = fd.Constant(0 if self.is_strained and self.scheme.extrapolates_wind else self.speed**2 / self.length)
        u = (speed + rate * t + (speed * y**2 / 2 if self.pair[0] > "1" else 0)) * along
        strain = fd.Constant(self.speed / 2 * self.is_strained)
        u += strain * (x * along - y * across)
        p = speed**2 * (1 + 1 / fd.Constant(self.reynolds)) * (2 - x + y / 3)
        viscous = nu * (grad(u) + grad(u).T if self.stress == "symmetric" else grad(u))
        forcing = rate * along - div(viscous) + grad(p) + (0 * along if self.model == "Stokes" else dot(grad(u), u))
        if is_disturbed:
            forcing += speed**2 / length * (x * y * across - y**2 * along)

        n = fd.FacetNormal(mesh)
        keywords = {"bcs": [], "neumann": {}, "slip": [], "outflow": []} | (
            {"wind": u} if self.model == "Oseen" else {}
        )
        for tag, kind in enumerate(self.sides, start=1):
            tags, axis = (1, OVERLAP) if tag == 1 else tag, (tag - 1) // 2
            if kind == "velocity":
                keywords["bcs"].append(fd.DirichletBC(space.sub(0), u, tags))
            if kind in ("normal", "pressure and tangent"):
                fixed = [axis] if kind == "normal" else range(1, len(self.axes))
                keywords["bcs"] += [fd.DirichletBC(space.sub(0).sub(i), u[i], tags) for i in fixed]
            if kind.startswith("pressure"):
                keywords["bcs"].append(fd.DirichletBC(space.sub(1), p - nu * strain / length, tags))
            if kind in ("traction", "outflow"):
                keywords["neumann"][tags] = dot(viscous, n) - p * n
            if kind in ("slip", "outflow"):
                keywords[kind].append(tags)
        keywords |= {"stress": self.stress, "convection": self.convection, "time": t}
        method = self.method and getattr(lps, self.method)()
        flow = getattr(lps, self.model)(fd.Function(space), nu=nu, forcing=forcing, stabilization=method, **keywords)
        flow.velocity.interpolate(u)
        flow.pressure.interpolate(p)
        return flow, u, p

    def stepper(self, flow):
        tolerance = 1e-2 if self.adapts else None
        return lps.TimeStepper(flow, self.scheme(), self.dt, tolerance=tolerance, rtol=1e-11, preset=self.preset)
