"""Norms, probes, stream function, forces, averages and spectra. All are collective and agree on every rank."""
