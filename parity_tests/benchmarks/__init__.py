"""Benchmarks and simulation studies. ``nox -s bench`` runs them."""
