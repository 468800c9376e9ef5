"""What the fitting functions' signatures share: the types of their choices, their keywords, and the docs of those."""

import inspect
from collections.abc import Callable, Sequence
from string import Template
from typing import Any, Literal, TypedDict, TypeVar, get_args, get_type_hints

from pysiqr._inputs.arguments import explaining_r_habits
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

Levels = Sequence[float] | Floats
SiqrMethod = Literal["auto", "r", "paper", "profile"]
LqrMethod = Literal["auto", "paper", "profile"]
NiwcqrMethod = Literal[LqrMethod, "piecewise"]
IdcMethod = Literal["profile", "paper", "average"]
SeMethod = Literal["bootstrap", "sandwich"]
SiqrSeMethod = Literal["auto", SeMethod]
LqrSeMethod = Literal[SeMethod, "residual_bootstrap"]
RqSeMethod = Literal[SeMethod, "nid", "iid", "ker"]
BandwidthRule = Literal["robust", "dpill", "residual"]
Copula = Literal["gaussian", "dvine"]
LevelWeights = Literal["optimal", "equal"]
NaAction = Literal["fail", "omit"]
WeightType = Literal["sampling", "frequency"]
Lags = int | Literal["auto"] | None
FamilyName = Literal["gaussian", "binomial", "poisson"]
IndexCount = int | Literal["auto"]


class SharedKeywords(TypedDict, total=False):
    """The keywords of every fitting function. It passes them on to `Spec`, which has their defaults."""

    n_boot: int
    data: Any
    na_action: NaAction | None
    seed: int | None
    n_jobs: int | None
    progress: bool | None
    sample_weight: Any
    weight_type: WeightType
    cluster: Any
    strata: Any
    lags: Lags


class TermKeywords(SharedKeywords, total=False):
    """Those of the functions that can fit more than one plain index."""

    Z: Any
    n_indices: IndexCount
    monotone: bool
    select: bool


class SiqrKeywords(TermKeywords, total=False):
    """The keyword-only arguments of ``siqr``, for its overloads."""

    method: SiqrMethod
    se_method: SiqrSeMethod | None
    share_direction: bool
    event: Any


class LqrIndexKeywords(SharedKeywords, total=False):
    """The keyword-only arguments of ``lqr_index``, for its overloads."""

    method: LqrMethod
    h: float | None
    se_method: LqrSeMethod | None
    bandwidth: BandwidthRule
    share_direction: bool | None


class RqKeywords(SharedKeywords, total=False):
    """The keyword-only arguments of ``rq``, for its overloads."""

    se_method: RqSeMethod | None


_DOCS = {
    "y_and_X": """\
y : array_like of shape (n,), or str
    The response, or an R formula such as ``"medv ~ rm + log(tax)"``.
X : array_like of shape (n, p), or data frame
    The covariates, without an intercept; with a formula, its data.""",
    "shared_keywords": """\
n_boot : int, default 200
    Number of bootstrap replicates.
data : data frame, optional
    A formula's data, in place of `X`.
na_action : {"omit", "fail"}, optional
    Drop incomplete rows, or refuse them. By default a formula drops them, as in R, and arrays refuse them.
seed : int, optional
    Acts like ``set_seed(seed)`` for this call alone. Only a bootstrap draws random numbers.
n_jobs : int, default 1
    Number of threads, or -1 for every core. It never changes the result.
progress : bool, optional
    Show a progress bar after two seconds; by default, in a terminal or notebook.
sample_weight : array_like of shape (n,), or str, optional
    Row weights, or the name of their column; R's ``weights``. A row of weight zero is dropped. `siqr`, `idc_ls` and
    `niwcqr` take them with ``method="profile"``.
weight_type : {"sampling", "frequency"}
    Whether only the weights' ratios matter, or they count repeated rows.
cluster : array_like of shape (n,), str, or a list of two, optional
    Labels, or the name of their column. Rows that share a label may be dependent. Two give two-way clusters.
strata : array_like of shape (n,), or str, optional
    A survey's strata. The labels of `cluster` then count within each.
lags : int or "auto", optional
    The rows are in time order, and dependent this far. The sandwich is then Newey and West's,
    and the bootstrap draws blocks.""",
    "term_keywords": """\
Z : array_like of shape (n, q), optional
    With arrays and ``method="profile"``, columns that enter linearly, beside the index.
n_indices : int or "auto", default 1
    With ``method="profile"``, this many indices of the same columns, each with its own link. With 0,
    every term is linear.
monotone : bool, default False
    With ``method="profile"``, a link may only rise or only fall.
select : bool, default False
    With ``method="profile"``, choose the index's columns; the others get exactly 0. There may then be
    more columns than rows, and dependent ones.""",
}


def with_docs(documented: Function, parts: dict[str, str]) -> Function:
    """Replace each ``$name`` in a docstring by that one of the `parts`."""
    documented.__doc__ = Template(inspect.cleandoc(documented.__doc__ or "")).substitute(parts)
    return documented


def fitting_function(function: Function) -> Function:
    """Spell out a function's ``**keywords`` in its signature and docstring, for ``help`` and the manual."""
    signature, with_defaults = inspect.signature(function), inspect.signature(Spec).parameters
    *named, keywords = signature.parameters.values()
    types = get_type_hints(get_args(keywords.annotation)[0])
    shared = [with_defaults[name].replace(annotation=kind) for name, kind in types.items()]
    function.__signature__ = signature.replace(parameters=[*named, *shared])  # type: ignore[attr-defined]
    wrapped = explaining_r_habits(with_docs(function, _DOCS))  # which refuses any other keyword
    wrapped.__annotations__ = {name: kind for name, kind in function.__annotations__.items() if name != keywords.name}
    wrapped.__annotations__ |= types
    return wrapped
