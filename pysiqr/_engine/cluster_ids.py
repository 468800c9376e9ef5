"""The ids of clusters that have two labels. One number holds both, so that blocks of rows agree without meeting.

A cluster within a stratum has a positive id, as a plain cluster does. A cell of two crossed ways has a negative one.
"""

import numpy as np

from pysiqr._numerics.arrays import Ints

_BITS = 31  # of each label's code
_MASK = (1 << _BITS) - 1


def nested_ids(strata: Ints, clusters: Ints) -> Ints:
    """Join the codes of strata and of the clusters within them."""
    return (strata & _MASK) << _BITS | (clusters & _MASK)


def crossed_ids(first: Ints, second: Ints) -> Ints:
    """Join the codes of two ways of clustering."""
    return ~nested_ids(first, second)


def strata_of(ids: Ints) -> Ints:
    """Return the code of each nested id's stratum, which is the same whichever other ids are present."""
    return ids >> _BITS


def parts_of(ids: Ints) -> list[Ints]:
    """Return, for each of the two labels, codes from 0 for its distinct values."""
    ids = np.where(ids < 0, ~ids, ids)
    return [np.unique(codes, return_inverse=True)[1] for codes in (ids >> _BITS, ids & _MASK)]


def ways_of(clusters: Ints, ids: Ints | None) -> list[Ints]:
    """Return each row's cluster in each way of clustering, from its place among the `ids`."""
    return [clusters] if ids is None or ids[0] >= 0 else [way[clusters] for way in parts_of(ids)]


def fewest_clusters(ids: Ints) -> int:
    """Count the clusters; of two crossed ways, those of the one that has fewer."""
    return min(int(way.max()) + 1 for way in ways_of(np.arange(len(ids)), ids))
