"""R's ``update.formula``."""

from pysiqr._inputs.formula.model import signs_of
from pysiqr._inputs.formula.syntax import Node, parse, parse_side, spell_name, with_dots_as
from pysiqr._inputs.formula.terms import INDEX, expand_terms, has_intercept, split_fixed_effects
from pysiqr._inputs.messages import listing, shortened

_Terms = dict[frozenset[Node], str]  # each term's variables, and its text


def updated_formula(old: str, change: str) -> str:
    """Apply a change such as ``log(.) ~ . - x + s(z)``. A term that is taken away also leaves any ``index()``."""
    if not isinstance(change, str):
        raise TypeError(f'formula must be text, such as ". ~ . - x"; got {type(change).__name__}.')
    change = f". {change.strip()}" if change.strip().startswith("~") else change
    (old_left, old_right), (left, right) = parse(old), parse(change)
    (old_terms, old_factors), (terms_alone, factors) = split_fixed_effects(old_right), split_fixed_effects(right)
    if factors or (old_factors and right.has_dot):  # fixed effects stay unless others are named
        changed = updated_formula(f"{old_left.text} ~ {old_terms.text}", f"{left.text} ~ {terms_alone.text}")
        return f"{changed} | {' + '.join(factor.text for factor in factors or old_factors)}"
    response = with_dots_as(left, old_left)
    if not right.has_dot:
        return f"{response} ~ {right.text}"
    if old_right.has_dot:  # it stands for columns, which only the data can name; the old response was not one
        former = [name for name in old_left.names if name not in parse_side(response).names]
        left_out = "".join(f" - {spell_name(name)}" for name in former if name not in right.names)
        return f"{response} ~ {with_dots_as(right, old_right)}{left_out}"

    removed = _removed_terms(right)
    calls = {term: call for term in _terms(old_right) for call in term if call.is_call(INDEX) and call.args}
    indices = {term: _terms(call.args[0]) for term, call in calls.items()}
    known = {term for inner in (_terms(old_right), *indices.values()) for term in inner}
    if removed and known.isdisjoint(removed):
        raise ValueError(f"The formula {shortened(old)!r} has no term {listing(removed.values())} to take away.")
    kept = []
    for term, text in _terms(old_right).items():
        inside = {inner: spelt for inner, spelt in indices.get(term, {}).items() if inner not in removed}
        is_whole = len(inside) == len(indices.get(term, {}))
        kept += [text] if is_whole else [_index_text(calls[term], inside)] if inside else []
    terms = _terms(parse_side(with_dots_as(right, parse_side(" + ".join(kept) or "1"))))
    intercept = "" if has_intercept(parse_side(with_dots_as(right, old_right))) else " - 1"
    return f"{response} ~ {' + '.join(terms.values()) or '1'}{intercept}"


def _index_text(call: Node, kept: _Terms) -> str:
    """Write an index with only some of its terms, which keep their signs."""
    signs = signs_of(call, kept)
    sign = f", sign = c({', '.join(map(str, signs))})" if any(signs) else ""
    return f"{INDEX}({' + '.join(kept.values())}{sign})"


def _terms(right: Node) -> _Terms:
    variables, terms = expand_terms(right, ())
    return {frozenset(variables[k] for k in term): ":".join(variables[k].text for k in term) for term in terms}


def _removed_terms(right: Node) -> _Terms:
    """Return the terms that follow a minus."""
    pairs = zip(right.tags, right.args[1:], strict=True) if right.kind == "chain" else ()
    return {term: text for sign, node in pairs if sign == "-" for term, text in _terms(node).items()}
