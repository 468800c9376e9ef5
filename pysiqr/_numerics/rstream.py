"""R's default random streams: Mersenne-Twister, normals by inversion, sampling by rejection."""

import math
import os
import secrets
from itertools import accumulate
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import kernel

# Partial sums of ln(2)^k / k!, the table of Ahrens and Dieter's (1972) algorithm SA.
_LOG2_SERIES = list(accumulate(math.log(2) ** k / math.factorial(k) for k in range(1, 17)))


class RStream:
    """Gives the numbers that R gives after ``set.seed(seed)``."""

    def __init__(self, seed: int) -> None:
        self.twister = np.random.MT19937(0)
        self._generator = np.random.Generator(self.twister)
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        """Fill the state from a congruential generator, whose first 51 outputs R discards."""
        words = accumulate(range(675), lambda word, _: (69069 * word + 1) % 2**32, initial=seed)
        key = np.array(list(words)[52:], dtype=np.uint32)
        self.twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}

    def _words(self, size: int) -> NDArray[np.uint32]:
        return self._generator.integers(2**32, size=size, dtype=np.uint32)

    def runif(self, size: int) -> Floats:
        """Draw uniforms on the open interval (0, 1)."""
        return np.maximum(self._words(size) * 2.0**-32, 0.5 / (2**32 - 1))

    def rnorm(self, size: int) -> Floats:
        """Draw standard normals. Two uniforms make each probability, for accurate tails."""
        coarse, fine = self.runif(2 * size).reshape(size, 2).T
        probabilities = (np.floor(coarse * 2**27) + fine) / 2**27
        # The standard library and R both use Wichura's AS 241, so even the last bits agree.
        return np.fromiter(map(NormalDist().inv_cdf, probabilities.tolist()), np.float64, size)

    def rexp(self, size: int) -> Floats:
        """Draw standard exponentials by algorithm SA."""
        draws: list[float] = []
        pending: list[float] = []

        def uniform() -> float:
            if not pending:  # every draw takes at least one, so none is left over
                pending.extend(self.runif(size - len(draws))[::-1].tolist())
            return pending.pop()

        while len(draws) < size:
            mantissa, exponent = math.frexp(uniform())
            if mantissa == 0.5:
                mantissa, exponent = 1.0, exponent - 1
            fraction = 2 * mantissa - 1
            terms = 1 + sum(fraction > bound for bound in _LOG2_SERIES[:-1])
            if terms > 1:
                fraction = min(uniform() for _ in range(terms)) * math.log(2)
            draws.append(fraction - exponent * math.log(2))
        return np.array(draws)

    def sample(self, n: int, size: int) -> Ints:
        """Return ``sample(n, size, replace=TRUE) - 1``, for n below 2³¹."""
        bits = (n - 1).bit_length()
        words_each = bits // 16 + 1
        out = np.empty(size, dtype=np.int64)
        filled = 0
        while filled < size:
            filled = _accept(self._words((size - filled) * words_each), bits, n, out, filled)
        return out


@kernel
def _accept(words: NDArray[np.uint32], bits: int, n: int, out: Ints, filled: int) -> int:
    """Build candidates from the top 16 bits of one word or two, and append those below `n`."""
    mask = (1 << bits) - 1
    if bits < 16:
        for word in words:
            candidate = (np.int64(word) >> 16) & mask
            out[np.uint64(filled)] = candidate
            filled += int(candidate < n)
    else:
        for i in range(0, len(words), 2):
            candidate = ((np.int64(words[i]) >> 16 << 16) | (np.int64(words[i + 1]) >> 16)) & mask
            out[filled] = candidate
            filled += int(candidate < n)
    return int(filled)


def fresh_seed() -> int:
    """Return a seed from the operating system's entropy."""
    return secrets.randbits(31)


GLOBAL_STREAM = RStream(fresh_seed())

if hasattr(os, "register_at_fork"):  # a child must not inherit the lock from a drawing thread
    _lock = GLOBAL_STREAM.twister.lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def stream_for(seed: int | None) -> RStream:
    """Return the stream that ``set_seed`` sets, or a private one for this seed."""
    return GLOBAL_STREAM if seed is None else RStream(seed)
