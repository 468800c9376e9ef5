"""The Boston housing data."""

from __future__ import annotations

from importlib.resources import files

from pysiqr._inputs.lazy_pandas import pd


def load_boston() -> pd.DataFrame:
    """Return the five columns of the Boston housing data that the siqr paper analyses.

    The data are from Harrison and Rubinfeld (1978), by way of ``Boston`` in R's package MASS, by Venables and
    Ripley.

    Returns
    -------
    pandas.DataFrame
        506 census tracts: ``medv`` (median home value, in $1,000), ``rm`` (rooms per dwelling),
        ``tax`` (property tax per $10,000), ``ptratio`` (pupils per teacher) and ``lstat``
        (percentage of the population classed as of lower status).

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.datasets.load_boston().shape
    (506, 5)
    """
    with files("pysiqr.datasets").joinpath("boston.csv").open() as source:
        return pd.read_csv(source)
