"""R's ``generate.data``, on R's random streams."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._inputs.arguments import check_choice, check_count, check_direction, check_number, check_seed
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.matrices import project
from pysiqr._numerics.rstream import stream_for


@dataclass(frozen=True)
class GeneratedData:
    """What `generate_data` returns. ``data["Y"]`` works as well as ``data.Y``.

    Attributes
    ----------
    X : ndarray of shape (n, p)
    Y : ndarray of shape (n,), or (ncopy, n)
    single_index_values : ndarray of shape (n,)
        The link's values g(Xθ), as in R; not the index itself.
    """

    X: Floats
    Y: Floats
    single_index_values: Floats

    def __getitem__(self, name: str) -> Floats:
        return vars(self)[name.replace(".", "_")]


def sine_bump(u: Floats) -> Floats:
    """Return the link of setting 1."""
    start, end = np.sqrt(3) / 2 - 1.645 / np.sqrt(12), np.sqrt(3) / 2 + 1.645 / np.sqrt(12)
    return np.sin(np.pi * (u - start) / (end - start))


def bell_and_cosine(u: Floats) -> Floats:
    """Return the link of settings 2 and 3."""
    return 5 * np.cos(u) + np.exp(-(u**2))


def generate_data(
    n: int,
    true_theta: ArrayLike | None = None,
    sigma: float = 0.1,
    setting: Literal["setting1", "setting2", "setting3"] = "setting1",
    ncopy: int = 1,
    *,
    seed: int | None = None,
) -> GeneratedData:
    """Simulate the data of Zu and Yu (2021), with the same numbers as R's ``generate.data``.

    Parameters
    ----------
    n : int
        Number of rows.
    true_theta : array_like, optional
        The direction: by default (1, 1, 1)/√3 in setting 1, and (1, 2)/√5 otherwise. Setting 1
        scales it to length one; the others use it as given.
    sigma : float, default 0.1
        Standard deviation of the noise in setting 1.
    setting : {"setting1", "setting2", "setting3"}
        Setting 1 is a sine bump on uniform X. The others are 5cos(u) + exp(−u²) plus exponential
        noise of mean 2, on normal X with standard deviation 0.25 (setting 2: the paper's model,
        which fails in R) or 1 (setting 3).
    ncopy : int, default 1
        Number of responses drawn for the one X.
    seed : int, optional
        Acts like ``set_seed(seed)`` for this call alone.

    Returns
    -------
    GeneratedData
        With `X`, `Y` and `single_index_values`. If ``ncopy > 1``, ``Y[m]`` is copy m.

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.generate_data(8, seed=1).Y[:2].round(6)
    array([0.914989, 0.768511])
    """
    n, ncopy = check_count(n, "n"), check_count(ncopy, "ncopy")
    sigma = check_number(sigma, "sigma", allow_zero=True)
    bump = check_choice(setting, "setting", ("setting1", "setting2", "setting3")) == "setting1"
    theta = check_direction(true_theta, "true_theta")
    if theta is None:
        theta = np.ones(3) if bump else np.array([1, 2]) / np.sqrt(5)
    stream = stream_for(check_seed(seed))

    size = n * len(theta)
    draws = stream.runif(size) if bump else stream.rnorm(size) * (0.25 if setting == "setting2" else 1.0)
    X = np.ascontiguousarray(draws.reshape(len(theta), n).T)
    signal = sine_bump(project(X, unit(theta))) if bump else bell_and_cosine(project(X, theta))

    def response() -> Floats:
        if not bump:
            return signal + 2 * stream.rexp(n)
        return signal + sigma * stream.rnorm(n) if sigma else signal.copy()  # R draws nothing at sd 0

    first = response()  # with copies, R draws this one and throws it away
    return GeneratedData(X, first if ncopy == 1 else np.array([response() for _ in range(ncopy)]), signal)
