"""The eighth of the Taylor-Green vortex in Nektar++, whose solver has to be on the PATH. Prints its seconds last.

This writes a session for the velocity correction scheme, with over-integration and a spectral vanishing viscosity.
"""

import argparse
import itertools
import re
import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np

T_END = 12.0
SESSION = """<NEKTAR>
<GEOMETRY DIM="3" SPACE="3">{geometry}<DOMAIN> C[0] </DOMAIN></GEOMETRY>
<COLLECTIONS DEFAULT="{collections}"/>
<EXPANSIONS>
<E COMPOSITE="C[0]" NUMMODES="{modes}" FIELDS="u,v,w" TYPE="MODIFIED"/>
<E COMPOSITE="C[0]" NUMMODES="{modes}" FIELDS="p" TYPE="MODIFIED"/>
</EXPANSIONS>
<CONDITIONS>
<SOLVERINFO>{settings}</SOLVERINFO>
<TIMEINTEGRATIONSCHEME><METHOD> IMEX </METHOD><ORDER> 2 </ORDER></TIMEINTEGRATIONSCHEME>
<PARAMETERS>
<P> TimeStep = {dt} </P><P> NumSteps = {steps} </P><P> Kinvis = 1.0/1600 </P><P> SVVDiffCoeff = {damping} </P>
<P> IO_InfoSteps = 100000 </P>
</PARAMETERS>
<VARIABLES><V ID="0"> u </V><V ID="1"> v </V><V ID="2"> w </V><V ID="3"> p </V></VARIABLES>
<BOUNDARYREGIONS><B ID="0"> C[1] </B><B ID="1"> C[2] </B><B ID="2"> C[3] </B></BOUNDARYREGIONS>
<BOUNDARYCONDITIONS>{mirrors}</BOUNDARYCONDITIONS>
<FUNCTION NAME="InitialConditions">
<E VAR="u" VALUE="sin(x)*cos(y)*cos(z)"/><E VAR="v" VALUE="-cos(x)*sin(y)*cos(z)"/><E VAR="w" VALUE="0"/>
<E VAR="p" VALUE="(cos(2*x)+cos(2*y))*(cos(2*z)+2)/16"/>
</FUNCTION>
</CONDITIONS>
<FILTERS><FILTER TYPE="Energy"><PARAM NAME="OutputFrequency">{every}</PARAM></FILTER></FILTERS>
</NEKTAR>
"""
SETTINGS = {
    "EQTYPE": "UnsteadyNavierStokes",
    "SolverType": "VelocityCorrectionScheme",
    "Projection": "Galerkin",
    "SPECTRALHPDEALIASING": "True",
    "SpectralVanishingViscosity": "DGKernel",
}
CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
FACES = [(0, 1, 2, 3), (0, 1, 5, 4), (1, 2, 6, 5), (3, 2, 6, 7), (0, 3, 7, 4), (4, 5, 6, 7)]


def geometry(cells):
    vertices = {point: number for number, point in enumerate(itertools.product(range(cells + 1), repeat=3))}
    edges, faces, elements, planes = {}, {}, [], [[], [], []]
    for origin in itertools.product(range(cells), repeat=3):
        corners = [tuple(np.add(origin, corner).tolist()) for corner in CORNERS]
        elements.append([])
        for face in FACES:
            points = [corners[corner] for corner in face]
            pairs = [tuple(sorted((vertices[a], vertices[b]))) for a, b in itertools.pairwise([*points, points[0]])]
            number = faces.setdefault(tuple(edges.setdefault(pair, len(edges)) for pair in pairs), len(faces))
            elements[-1].append(number)
            for axis, along in enumerate(zip(*points, strict=True)):
                if set(along) in ({0}, {cells}):
                    planes[axis].append(number)

    def listed(section, tag, rows):
        entries = (f'<{tag} ID="{number}"> {" ".join(map(str, row))} </{tag}>\n' for number, row in enumerate(rows))
        return f"<{section}>\n{''.join(entries)}</{section}>\n"

    groups = [[f"H[0-{len(elements) - 1}]"], *([f"F[{','.join(map(str, plane))}]"] for plane in planes)]
    points = np.pi / cells * np.array(list(vertices))
    parts = ("VERTEX", "V", points), ("EDGE", "E", edges), ("FACE", "Q", faces), ("ELEMENT", "H", elements)
    return "".join(listed(*part) for part in (*parts, ("COMPOSITE", "C", groups)))


def session(options):
    settings = SETTINGS | {"GlobalSysSoln": options.solver}
    mirrors = ""
    for axis, normal in enumerate("uvw"):
        conditions = (f'<{"D" if name == normal else "N"} VAR="{name}" VALUE="0"/>' for name in "uvwp")
        mirrors += f'<REGION REF="{axis}">{"".join(conditions)}</REGION>\n'
    return SESSION.format(
        geometry=geometry(options.cells),
        collections=options.collections,
        modes=options.degree + 1,
        settings="".join(f'<I PROPERTY="{name}" VALUE="{value}"/>\n' for name, value in settings.items()),
        dt=options.dt,
        steps=round(T_END / options.dt),
        damping=options.damping,
        mirrors=mirrors,
        every=max(round(0.2 / options.dt), 1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="a CSV file for the kinetic energy per volume")
    defaults = {"cells": 6, "degree": 4, "dt": 0.02, "damping": 1.0}
    for name, default in (defaults | {"solver": "DirectMultiLevelStaticCond", "collections": "auto"}).items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default: {default}")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "vortex.xml").write_text(session(options))
        subprocess.run(["IncNavierStokesSolver", "vortex.xml"], cwd=folder, check=True)
        lines = next(Path(folder).glob("*.eny")).read_text().splitlines()
    rows = np.array([line.split()[:2] for line in lines if re.match(r"\s*\d", line)], dtype=float)
    np.savetxt(options.output, rows, "%.8g", ",", header="t,kinetic_energy", comments="")
    print(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))


if __name__ == "__main__":
    main()
