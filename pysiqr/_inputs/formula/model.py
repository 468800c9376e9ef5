"""A formula matched to a table's columns, before it has seen any rows; and R's ``update.formula``."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from pysiqr._inputs import misreading, tables
from pysiqr._inputs.formula import functions
from pysiqr._inputs.formula.evaluation import CONSTANTS, Column, Evaluation, computing
from pysiqr._inputs.formula.lags import has_lag, is_lag
from pysiqr._inputs.formula.syntax import Node, parse, spell_name, with_dots_as
from pysiqr._inputs.formula.terms import (
    INDEX,
    LINEAR,
    Part,
    expand_parts,
    expand_terms,
    has_intercept,
    split_fixed_effects,
    typed_terms,
)
from pysiqr._inputs.formula.values import vector
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing, shortened

_CALLING_CODE = (
    " A formula cannot see the variables of the calling code: make it a column, or write its value into the formula."
)
_Terms = dict[frozenset[Node], str]  # each term's variables, and its text


@dataclass(frozen=True)
class Variable:
    """A column or a call, such as ``log(tax)``, with the source `columns` that it reads.

    A factor has `levels`, the baseline first. Numbers have a suffix for each of their columns.
    """

    node: Node
    columns: tuple[Any, ...]
    levels: tuple[str, ...] | None = None
    suffixes: tuple[str, ...] = ("",)

    @property
    def label(self) -> str:
        """The variable as it was typed, less any backquotes around a bare name."""
        return self.node.value if self.node.kind == "name" else self.node.text

    @property
    def names(self) -> list[str]:
        """The design's name for each level, the baseline's too, or for each column."""
        return [self.label + suffix for suffix in self.levels or self.suffixes]


@dataclass(frozen=True)
class MatchedFormula:
    """The response, the variables that the terms use, each term's variables, the columns, and the parts."""

    text: str
    response: Node
    variables: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]
    columns: dict[str, Column]
    parts: tuple[Part, ...]
    event: Node | None = None
    binomial: bool = False

    @property
    def all_columns(self) -> list[Any]:
        """The columns of the data that either side uses."""
        return [column.name for column in self.columns.values()]


def names_in(node: Node) -> list[str]:
    """List the names in a node, once each, other than those of functions and of the groups of ``lag``."""
    if node.kind == "name":
        return [node.value]
    args = [each for tag, each in zip(node.tags, node.args, strict=True) if tag != "by"] if is_lag(node) else node.args
    return list(dict.fromkeys(name for each in args for name in names_in(each)))


def tested_texts(variables: Iterable[Node]) -> dict[str, set[str]]:
    """Return, by name, the texts that a column is tested for, as in ``a == "yes"`` or ``np.isin(a, [...])``."""
    found: dict[str, set[str]] = {}
    for node in (part for variable in variables for part in variable.walk()):
        if {*node.tags, node.value} & {"==", "!=", "%in%", "np.isin", "np.equal", "np.not_equal"}:
            texts = {part.value for part in node.walk() if part.kind == "string"}
            for name in names_in(node):
                found.setdefault(name, set()).update(texts)
    return found


def signs_of(index: Node | None, terms: Collection[frozenset[Node]]) -> list[int]:
    """Return the sign that a call of ``index`` gives each of some of its terms, or 0 where it is free."""
    if index is None or len(index.args) == 1:
        return [0] * len(terms)
    with computing(index):
        signs = vector(Evaluation(pd.DataFrame(), {}, {}).constant(index.args[1], "sign")).tolist()
        if not {*signs} <= {1, -1, 0}:
            raise ValueError("each sign must be 1, -1 or 0")
        if len(signs) == 1:
            return [int(signs[0])] * len(terms)
        if _has_dot(index.args[0]):
            raise ValueError("a dot takes one sign for all its columns; to give several, name the terms")
        typed = typed_terms(index.args[0])
        if len(signs) != len(typed):
            raise ValueError(f"sign must be one number, or one for each of the {len(typed)} terms")
    return [int(signs[typed.index(term)]) for term in terms]


def _time_and_event(response: Node) -> tuple[Node, Node | None]:
    """Take ``Surv(time, event)`` apart."""
    if response.kind != "call" or response.value not in ("Surv", "survival::Surv"):
        return response, None
    named = {tag: node for tag, node in zip(response.tags, response.args, strict=True) if tag}
    rest = [node for tag, node in zip(response.tags, response.args, strict=True) if not tag]
    kind = named.pop("type", Node("string", "right"))
    times = [named.pop("time")] if "time" in named else []
    given = [*times, *rest, *named.values()]  # of two arguments, R takes a time2 for the event
    on_the_right = kind.kind == "string" and kind.value != "" and "right".startswith(kind.value)
    if set(named) - {"time2", "event"} or not (times or rest) or len(given) > 2 or not on_the_right:
        raise ValueError(
            f"Cannot use {shortened(response.text)}: only censoring on the right is fitted. Write Surv(time, event)."
        )
    return given[0], given[1] if len(given) == 2 else None


def read_model(text: str, data: Any, reserved: Collection[Any] = (), binomial: bool = False) -> MatchedFormula:
    """Parse a formula, and find its columns in the data. ``.`` leaves out the `reserved` columns.

    Only a `binomial` response may be a factor, or ``cbind(successes, failures)``.
    """
    response, right = parse(text)
    available = tables.column_names(data)
    if available is None:
        raise TypeError(f"A formula needs a data frame (pandas, Polars or Arrow); got {type(data).__name__}.")
    by_text = {str(name): name for name in available}
    left_out = {*names_in(response), *map(str, reserved)}
    if has_lag(response):
        raise ValueError(f"lag() goes on the right of the ~. Make {shortened(response.text)} a column first.")
    response, event = _time_and_event(response)
    if not text.rstrip().endswith(right.text):  # in brackets, a bar asks for a random effect, which is refused here
        expand_terms(right, ())
    mentioned, terms, parts = expand_parts(right, [name for name in by_text if name not in left_out])
    if not terms:
        raise ValueError(f"The formula {shortened(text)!r} leaves no covariates. Name at least one after the ~.")

    for node in (*(response.args if binomial and functions.is_counts(response) else [response]), *mentioned):
        functions.require_known_functions(node)
    names = dict.fromkeys(name for node in (response, *mentioned) for name in names_in(node))
    wanted = [by_text.get(name, name) for name in names if name in by_text or name not in CONSTANTS]
    tables.require_columns(data, wanted, "The data", "" if by_text.keys().isdisjoint(names) else _CALLING_CODE)
    misreading.refuse_duplicates([str(name) for name in available if str(name) in names], "The data")

    places = {k: place for place, k in enumerate(sorted({k for term in terms for k in term}))}
    variables = tuple(mentioned[k] for k in places)
    for node in (node for node in (response, *variables) if node.kind == "number"):
        raise ValueError(f"{node.text} in the formula must give one value for each row. Remove it.")
    if response in variables:
        raise ValueError(
            f"The response {shortened(response.text)} is also a term of {shortened(text)!r}. Remove it on the right."
        )
    categorised: dict[str, bool] = {}
    for node in (response, *variables):
        as_labels = any(p.kind == "call" and functions.function_name(p) in functions.TAKE_LABELS for p in node.walk())
        for name in names_in(node):
            categorised[name] = as_labels and categorised.get(name, True)
    as_given = {
        mentioned[k] for part in parts if part.role in (INDEX, LINEAR) for term in part.terms for k in terms[term]
    }
    # A formula that tests for blank text, as ifelse(g == "", "none", g) does, means it as a label.
    tested = tested_texts((response, *variables))
    with_blanks = {name for name, texts in tested.items() if any(map(misreading.is_blank, texts))}
    columns = {
        name: Column(
            by_text[name], categorised=flag, bare=Node("name", name) in as_given, keeps_blanks=name in with_blanks
        )
        for name, flag in categorised.items()
        if name in by_text
    }
    typed = {*names_in(response), *names_in(right)}
    misreading.refuse_unnamed(name for name in columns if name not in typed)
    return MatchedFormula(
        text,
        response,
        variables,
        tuple(tuple(places[k] for k in term) for term in terms),
        columns,
        tuple(parts),
        event,
        binomial,
    )


def updated_formula(old: str, change: str) -> str:
    """Apply a change such as ``log(.) ~ . - x + s(z)``. A term that is taken away also leaves any ``index()``."""
    if not isinstance(change, str):
        raise TypeError(f'formula must be text, such as ". ~ . - x"; got {type(change).__name__}.')
    change = f". {change.strip()}" if change.strip().startswith("~") else change
    (old_left, old_right), (left, right) = parse(old), parse(change)
    (old_terms, old_factors), (terms_alone, factors) = split_fixed_effects(old_right), split_fixed_effects(right)
    if factors or (old_factors and _has_dot(right)):  # fixed effects stay unless others are named
        changed = updated_formula(f"{old_left.text} ~ {old_terms.text}", f"{left.text} ~ {terms_alone.text}")
        return f"{changed} | {' + '.join(factor.text for factor in factors or old_factors)}"
    response = with_dots_as(left, old_left)
    if not _has_dot(right):
        return f"{response} ~ {right.text}"
    if _has_dot(old_right):  # it stands for columns, which only the data can name; the old response was not one
        former = [name for name in names_in(old_left) if name not in names_in(_side(response))]
        left_out = "".join(f" - {spell_name(name)}" for name in former if name not in names_in(right))
        return f"{response} ~ {with_dots_as(right, old_right)}{left_out}"

    removed = _removed(right)
    calls = {term: call for term in _terms(old_right) for call in term if _is_index(call)}
    indices = {term: _terms(call.args[0]) for term, call in calls.items()}
    known = {term for inner in (_terms(old_right), *indices.values()) for term in inner}
    if removed and known.isdisjoint(removed):
        raise ValueError(f"The formula {shortened(old)!r} has no term {listing(removed.values())} to take away.")
    kept = []
    for term, text in _terms(old_right).items():
        inside = {inner: spelt for inner, spelt in indices.get(term, {}).items() if inner not in removed}
        is_whole = len(inside) == len(indices.get(term, {}))
        kept += [text] if is_whole else [_index_text(calls[term], inside)] if inside else []
    terms = _terms(_side(with_dots_as(right, _side(" + ".join(kept) or "1"))))
    intercept = "" if has_intercept(_side(with_dots_as(right, old_right))) else " - 1"
    return f"{response} ~ {' + '.join(terms.values()) or '1'}{intercept}"


def _side(text: str) -> Node:
    return parse(f"y ~ {text}")[1]


def _has_dot(node: Node) -> bool:
    return any(part.kind == "name" and part.text == "." for part in node.walk())


def _is_index(node: Node) -> bool:
    return node.kind == "call" and node.value == INDEX and bool(node.args)


def _index_text(call: Node, kept: _Terms) -> str:
    """Write an index with only some of its terms, which keep their signs."""
    signs = signs_of(call, kept)
    sign = f", sign = c({', '.join(map(str, signs))})" if any(signs) else ""
    return f"{INDEX}({' + '.join(kept.values())}{sign})"


def _terms(right: Node) -> _Terms:
    variables, terms = expand_terms(right, ())
    return {frozenset(variables[k] for k in term): ":".join(variables[k].text for k in term) for term in terms}


def _removed(right: Node) -> _Terms:
    """Return the terms that follow a minus."""
    pairs = zip(right.tags, right.args[1:], strict=True) if right.kind == "chain" else ()
    return {term: text for sign, node in pairs if sign == "-" for term, text in _terms(node).items()}
