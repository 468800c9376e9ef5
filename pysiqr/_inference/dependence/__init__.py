"""How the rows depend on each other. `Dependence` says what the rest of the package may ask of that."""

from pysiqr._inference.dependence.base import FOLDS, Dependence, Independent
from pysiqr._inference.dependence.clustered import Clustered
from pysiqr._inference.dependence.serial import Serial
from pysiqr._inference.dependence.stratified import Stratified
from pysiqr._inference.dependence.two_way import TwoWay

__all__ = [
    "FOLDS",
    "Clustered",
    "Dependence",
    "Independent",
    "Serial",
    "Stratified",
    "TwoWay",
]
