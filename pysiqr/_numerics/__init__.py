"""Solvers, smoothers, bandwidths and random streams: arrays only, and all Numba code."""
