"""Which columns each term gets: treatment contrasts that span the term, and repeat nothing.

A term's cells split into orthogonal *effects*, one for each subset of its factors: ``g:h`` holds
the constant, g, h and their interaction. A term gets the effects that no earlier term has. Two
effects that differ by one factor merge into one *block*, with a column for every level of it.
"""

from collections.abc import Mapping, Sequence
from math import prod

from pysiqr._inputs.limits import ANY_METHOD, ColumnLimit

# Pairs of a variable and its first column: 1 for a factor without its baseline level, otherwise 0.
TermBlock = tuple[tuple[int, int], ...]


def plan_blocks(
    terms: Sequence[tuple[int, ...]], sizes: Mapping[int, int], factors: set[int], limit: ColumnLimit, exempt: set[int]
) -> list[tuple[TermBlock, ...]]:
    """Return each term's blocks, counting columns first. `sizes` holds each variable's levels or width.

    The terms at the `exempt` positions count only towards the limit of every method.
    """
    source = "the formula makes at least"
    for position, term in enumerate(terms):
        (ANY_METHOD if position in exempt else limit).check(prod(sizes[k] for k in term) - 1, source)
    spanned: set[TermBlock] = {()}
    effects, p, counted = [], 0, 0
    for position, term in enumerate(terms):
        effects.append(_new_effects(tuple((k, int(k in factors)) for k in term), spanned))
        width = sum(prod(sizes[k] - first for k, first in effect) for effect in effects[-1])
        p, counted = p + width, counted + width * (position not in exempt)
        limit.check(counted, source)
        ANY_METHOD.check(p, source)
    return [_merged(term) for term in effects]


def blocks_without_intercept(terms: Sequence[tuple[int, ...]], factors: set[int]) -> list[tuple[TermBlock, ...]]:
    """Return each term's blocks where no intercept spans the constant, so that the first factor keeps its baseline."""
    spanned: set[TermBlock] = set()
    return [_merged(_new_effects(tuple((k, int(k in factors)) for k in term), spanned)) for term in terms]


def _without_one_factor(block: TermBlock) -> list[tuple[int, TermBlock]]:
    return [(at, block[:at] + block[at + 1 :]) for at, (_, first) in enumerate(block) if first]


def _new_effects(whole: TermBlock, spanned: set[TermBlock]) -> list[TermBlock]:
    """List a term's effects that are not yet spanned, smallest first, and mark them as spanned."""
    found, stack = [], [whole]
    while stack:
        effect = stack.pop()
        if effect not in spanned:
            spanned.add(effect)
            found.append(effect)
            stack += [smaller for _, smaller in _without_one_factor(effect)]
    return sorted(found, key=lambda effect: (len(effect), effect))


def _merged(effects: list[TermBlock]) -> tuple[TermBlock, ...]:
    blocks: dict[TermBlock, int] = {}  # with the order of their making
    for made, block in enumerate(effects):
        while partners := [(blocks[rest], at, rest) for at, rest in _without_one_factor(block) if rest in blocks]:
            _, at, rest = min(partners)
            del blocks[rest]
            block = (*block[:at], (block[at][0], 0), *block[at + 1 :])
        blocks[block] = made
    return tuple(sorted(blocks, key=len))
