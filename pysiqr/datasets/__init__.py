"""Example data and simulation designs."""

from pysiqr.datasets._boston import load_boston
from pysiqr.datasets._designs import Sample, simulate
from pysiqr.datasets._generate import GeneratedData, generate_data

__all__ = ["GeneratedData", "Sample", "generate_data", "load_boston", "simulate"]
