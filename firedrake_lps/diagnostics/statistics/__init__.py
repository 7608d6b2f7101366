"""The statistics of turbulence: means over time and over homogeneous directions, their errors, and spectra."""
