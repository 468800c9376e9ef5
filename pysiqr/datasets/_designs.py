"""Simulation designs with a known truth, most of them from the four papers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pysiqr._inputs.arguments import check_choice, check_count
from pysiqr._numerics.arrays import Floats, unit
from pysiqr.datasets._generate import bell_and_cosine, sine_bump

Draw = Callable[[np.random.Generator, int], Floats]
Covariates = Callable[[np.random.Generator, tuple[int, int]], Floats]
DesignName = Literal[
    "sine_bump", "setting3", "monotone", "exponential", "square", "oscillating", "zhu", "jiang8", "jiang9", "yang"
]
NoiseName = Literal["normal", "t3", "cauchy", "laplace", "mixture", "uniform", "chi2", "exponential"]


@dataclass(frozen=True)
class Sample:
    """Simulated data: ``y = link(X @ beta) + noise``.

    Attributes
    ----------
    X : ndarray of shape (n, p)
    y : ndarray of shape (n,)
    beta : ndarray of shape (p,)
        The true direction, of length one.
    link : callable
        The true link, as a function of ``X @ beta``.
    """

    X: Floats
    y: Floats
    beta: Floats
    link: Callable[[Floats], Floats]


@dataclass(frozen=True)
class _Design:
    covariates: Covariates
    coefficients: tuple[float, ...]
    link: Callable[[Floats], Floats]
    sigma: float
    noise: NoiseName = "normal"


def _uniform(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    return rng.random(shape)


def _normal(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    return rng.normal(size=shape)


def _correlated(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    lags = np.abs(np.subtract.outer(np.arange(shape[1]), np.arange(shape[1])))
    return rng.normal(size=shape) @ np.linalg.cholesky(0.5**lags).T


_NOISE: dict[NoiseName, Draw] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "laplace": lambda rng, n: rng.laplace(size=n),
    "mixture": lambda rng, n: rng.normal(size=n) * np.where(rng.random(n) < 0.2, 3, 1),
    "uniform": lambda rng, n: rng.uniform(-2, 2, n),
    "chi2": lambda rng, n: rng.chisquare(3, n) - 3,
    "exponential": lambda rng, n: rng.exponential(size=n),
}

_DESIGNS: dict[DesignName, _Design] = {
    "sine_bump": _Design(_uniform, (1, 1, 1), sine_bump, 0.1),
    "setting3": _Design(_normal, (1, 2), bell_and_cosine, 2.0, "exponential"),
    "monotone": _Design(_normal, (1, 2, 2), lambda u: u + np.sin(u), 0.5),
    "exponential": _Design(_normal, (2, -2, 1, 1), lambda u: np.exp(u / 2), 0.2),
    "square": _Design(_normal, (1,) * 10, np.square, 0.2),
    "oscillating": _Design(_normal, (1, 2, -1, 1), lambda u: np.sin(3 * u), 0.2),
    "zhu": _Design(_correlated, (2, -2, -1, 1, *(0,) * 6), lambda u: np.sin(2 * u) + 2 * np.exp(-16 * u**2), 1.0),
    "jiang8": _Design(_uniform, (1, 2, -1), lambda u: 5 * np.cos(np.pi * 6**0.5 * u) + np.exp(6**0.5 * np.abs(u)), 1.0),
    "jiang9": _Design(_correlated, (1, 2), lambda u: np.sin(0.75 * 5**0.5 * u), 0.2),
    "yang": _Design(_uniform, (1,) * 10, lambda u: np.sin(np.pi * u), 0.2),
}


def simulate(
    design: DesignName,
    n: int,
    *,
    noise: NoiseName | None = None,
    heteroscedastic: bool = False,
    p: int | None = None,
    seed: int = 0,
) -> Sample:
    """Draw from a single-index model whose direction and link are known.

    The draws come from NumPy. For R's draws, see `generate_data`.

    Parameters
    ----------
    design : str
        ``"sine_bump"`` and ``"setting3"`` are R's two settings. ``"zhu"`` is model (3.1) of Zhu,
        Huang and Li; ``"jiang8"`` and ``"jiang9"`` are models (8) and (9) of Jiang and Peng;
        ``"yang"`` is model (3.1) of Yang and Jiang. ``"monotone"`` (u + sin u), ``"exponential"``
        (exp(u/2)), ``"square"`` (u²) and ``"oscillating"`` (sin 3u) have normal covariates.
    n : int
        Number of rows.
    noise : str, optional
        ``"normal"``, ``"t3"``, ``"cauchy"``, ``"laplace"``, ``"mixture"``, ``"uniform"``, ``"chi2"``
        or ``"exponential"``, times the design's noise level. By default, the design's own.
    heteroscedastic : bool, default False
        Multiply the noise by exp(u).
    p : int, optional
        Number of columns, at least the design's own. The added ones have coefficient zero.
    seed : int, default 0
        Seed of the draws.

    Returns
    -------
    Sample
        With `X`, `y`, `beta` and `link`.

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.datasets.simulate("zhu", 500, noise="cauchy", p=20).X.shape
    (500, 20)
    """
    chosen = _DESIGNS[check_choice(design, "design", tuple(_DESIGNS))]
    draw = _NOISE[check_choice(noise or chosen.noise, "noise", tuple(_NOISE))]
    least = len(chosen.coefficients)
    n, p = check_count(n, "n"), least if p is None else check_count(p, "p", least)
    rng = np.random.default_rng(seed)
    beta = unit(np.pad(np.array(chosen.coefficients, dtype=np.float64), (0, p - least)))
    X = chosen.covariates(rng, (n, p))
    u = X @ beta
    return Sample(X, chosen.link(u) + chosen.sigma * draw(rng, n) * np.exp(u * heteroscedastic), beta, chosen.link)
