"""R's ``update.formula``: a new formula, in which a dot stands for the same side of an old one."""

from pysiqr._inputs.formula.model import names_in
from pysiqr._inputs.formula.parts import INDEX
from pysiqr._inputs.formula.syntax import Node, parse, spell_name, with_dots_as
from pysiqr._inputs.formula.terms import expand_terms, has_intercept
from pysiqr._inputs.wording import listing, shortened

_Terms = dict[frozenset[Node], str]  # each term's variables, and its text


def updated_formula(old: str, change: str) -> str:
    """Apply a change such as ``log(.) ~ . - x + s(z)``. A term that is taken away also leaves any ``index()``."""
    if not isinstance(change, str):
        raise TypeError(f'formula must be text, such as ". ~ . - x"; got {type(change).__name__}.')
    change = f". {change.strip()}" if change.strip().startswith("~") else change
    (old_left, old_right), (left, right) = parse(old), parse(change)
    response = with_dots_as(left, old_left)
    if not _has_dot(right):
        return f"{response} ~ {right.text}"
    if _has_dot(old_right):  # it stands for columns, which only the data can name; the old response was not one
        former = [name for name in names_in(old_left) if name not in names_in(_side(response))]
        left_out = "".join(f" - {spell_name(name)}" for name in former if name not in names_in(right))
        return f"{response} ~ {with_dots_as(right, old_right)}{left_out}"

    removed = _removed(right)
    indices = {term: _terms(call.args[0]) for term in _terms(old_right) for call in term if _is_index(call)}
    known = {term for inner in (_terms(old_right), *indices.values()) for term in inner}
    if removed and known.isdisjoint(removed):
        raise ValueError(f"The formula {shortened(old)!r} has no term {listing(removed.values())} to take away.")
    kept = []
    for term, text in _terms(old_right).items():
        inside = [spelt for inner, spelt in indices.get(term, {}).items() if inner not in removed]
        is_whole = len(inside) == len(indices.get(term, {}))
        kept += [text] if is_whole else [f"{INDEX}({' + '.join(inside)})"] if inside else []
    terms = _terms(_side(with_dots_as(right, _side(" + ".join(kept) or "1"))))
    intercept = "" if has_intercept(_side(with_dots_as(right, old_right))) else " - 1"
    return f"{response} ~ {' + '.join(terms.values()) or '1'}{intercept}"


def _side(text: str) -> Node:
    return parse(f"y ~ {text}")[1]


def _has_dot(node: Node) -> bool:
    return any(part.kind == "name" and part.text == "." for part in node.walk())


def _is_index(node: Node) -> bool:
    return node.kind == "call" and node.value == INDEX and len(node.args) == 1


def _terms(right: Node) -> _Terms:
    variables, terms = expand_terms(right, ())
    return {frozenset(variables[k] for k in term): ":".join(variables[k].text for k in term) for term in terms}


def _removed(right: Node) -> _Terms:
    """Return the terms that follow a minus."""
    pairs = zip(right.tags, right.args[1:], strict=True) if right.kind == "chain" else ()
    return {term: text for sign, node in pairs if sign == "-" for term, text in _terms(node).items()}
