"""The Taylor-Green vortex by a Fourier code on SciPy's FFT: the limit, for this one domain. Prints its seconds last.

It computes the eighth of the cube with sine and cosine series, the 3/2 rule, the rotational form, and the classical
Runge-Kutta method. A spectral vanishing viscosity on the upper half of the wavenumbers takes out what they pass on.
"""

import argparse
import time

import numpy as np
import scipy.fft

T_END, VISCOSITY = 12.0, 1 / 1600
AXES = range(3)


class Vortex:
    def __init__(self, nodes, damping):
        self.modes, self.points = nodes // 2, 3 * nodes // 4
        self.k = np.array(np.meshgrid(*[np.arange(self.modes, dtype=float)] * 3, indexing="ij"))
        self.squares = (self.k**2).sum(axis=0)
        reach = np.maximum(2 * np.sqrt(self.squares) / self.modes - 1, 0)
        self.decay = self.squares * (VISCOSITY + damping / self.modes * np.minimum(reach, 1) ** 2)

    def to_points(self, series, sines):
        for axis in AXES:
            if axis in sines:
                series = scipy.fft.dst(np.delete(series, 0, axis), 3, self.points, axis)
            else:
                series = scipy.fft.dct(series, 3, self.points, axis)
        return series

    def to_series(self, values, sine):
        for axis in AXES:
            if axis == sine:
                values = np.insert(scipy.fft.idst(values, 3, axis=axis).take(range(self.modes - 1), axis), 0, 0, axis)
            else:
                values = scipy.fft.idct(values, 3, axis=axis).take(range(self.modes), axis)
        return values

    def rate(self, velocity):
        """Component i is a sine along axis i, and a cosine along the others."""
        k, others = self.k, [((i + 1) % 3, (i + 2) % 3) for i in AXES]
        u = [self.to_points(velocity[i], [i]) for i in AXES]
        curl = [self.to_points(k[b] * velocity[a] - k[a] * velocity[b], [a, b]) for a, b in others]
        force = np.array([self.to_series(u[a] * curl[b] - u[b] * curl[a], i) for i, (a, b) in enumerate(others)])
        return force - k * (k * force).sum(axis=0) / np.maximum(self.squares, 1) - self.decay * velocity

    def run(self, dt):
        velocity, rows = np.zeros((3, *self.squares.shape)), []
        velocity[:2, 1, 1, 1] = 1 / 8, -1 / 8
        copies = 2.0 ** (self.k > 0).sum(axis=0)
        for step in range(round(T_END / dt) + 1):
            rows.append((step * dt, (copies * velocity**2).sum() / 2))
            slopes = [self.rate(velocity)]
            for share in (0.5, 0.5, 1):
                slopes.append(self.rate(velocity + share * dt * slopes[-1]))
            velocity = velocity + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="a CSV file for the kinetic energy per volume")
    for name, default in {"nodes": 48, "dt": 0.1, "damping": 0.1}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"default: {default}")
    options = parser.parse_args()
    began = time.process_time()
    rows = Vortex(options.nodes, options.damping).run(options.dt)
    np.savetxt(options.output, rows, "%.8g", ",", header="t,kinetic_energy", comments="")
    print(time.process_time() - began)


if __name__ == "__main__":
    main()
