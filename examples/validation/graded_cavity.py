"""A graded cavity against a uniform one with as many unknowns, at Re = 1000."""

import published
import reporting
import setups

import firedrake_lps as lps


def experiment(report):
    for cells in (16,) if report.quick else (16, 32, 64):
        for name, grading in (("uniform", 0.0), ("graded", 0.8)):
            case = lps.Cavity(re=1000, steady=True, cells=cells, grading=grading)
            flow = case.model()
            case.initialize(flow)
            report.row(f"{cells}^2 {name}: distance from Botella and Peyret", setups.profile_error(flow.velocity))
            report.row(
                f"{cells}^2 {name}: kinetic energy",
                flow.diagnostics()["kinetic_energy"],
                published.KINETIC_ENERGY[1000],
            )


if __name__ == "__main__":
    reporting.main(experiment, __doc__)
