"""R's rules for expressions, what a formula remembers, and what it refuses. The parity suite asks R itself."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr._inputs.formula.functions import FUNCTIONS  # so that each new one is tried
from pysiqr.tests.inputs.linear_fits import assert_coded_as, fit_line
from pysiqr.tests.support import quietly


def make_frame(n=60):
    rng = np.random.default_rng(0)
    g = np.resize(["south", "west", "north"], n)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "w": rng.uniform(1, 9, n),
            "age": rng.integers(18, 40, n),
            "a": rng.random(n) < 0.5,
            "b": rng.random(n) < 0.5,
            "g": g,
            "h": rng.choice(["u", "v"], n),
            "o": pd.Categorical(g, ["west", "south", "north"], ordered=True),
        }
    )


D = make_frame()
A, B = D.a.astype(int), D.b.astype(int)


def fit_terms(terms, frame=D, na_action="fail"):
    return fit_line(f"y ~ {terms}", frame, na_action=na_action)


VALUES = {
    "I(a + b)": A + B,
    "I((w > 3) + (w > 6))": 1 * (D.w > 3) + 1 * (D.w > 6),
    "I(a - b)": A - B,
    "I(w * !a)": D.w * (1 - A),
    "I(10 * age %/% 10)": 10 * (D.age // 10),
    "I(2 * age %% 3)": 2 * (D.age % 3),
    "I(w * age %in% c(20, 30))": D.w * D.age.isin([20, 30]),
    "I(-w^2 + 2^-a^2)": -(D.w**2) + 2.0**-A,
    "I(!age > 30 | a & b)": ~(D.age > 30) | (D.a & D.b),
    "I(age %in% 20:25)": D.age.between(20, 25),
    "I(w > np.median(w))": D.w > D.w.median(),
    "I(w / sum(w))": D.w / D.w.sum(),
    "I(age - np.min(age))": D.age - D.age.min(),
    "I((w - np.mean(w)) / np.std(w))": (D.w - D.w.mean()) / D.w.std(ddof=0),
    "I(w > quantile(w, 0.3))": D.w > D.w.quantile(0.3),
    "I(w > np.percentile(w, 30))": D.w > D.w.quantile(0.3),
    "I(w - mean(w, na.rm = TRUE))": D.w - D.w.mean(),
    "I(w / max(w, 20))": D.w / 20,
    "round(w, digits = 1)": D.w.round(1),
    "I(o >= 'south')": D.g != "west",
    "I(g >= 'south')": D.g != "north",
    "I(scale(w - mean(w))^2)": ((D.w - D.w.mean()) / D.w.std()) ** 2,
    "cut(w, c(0, 3, 6, 9), labels = FALSE)": np.ceil(D.w / 3),
    "I(" + " + ".join(["w"] * 600) + ")": 600 * D.w,
    # Python's spellings
    "I(w ** 2)": D.w**2,
    "I(2 * age % 3)": (2 * D.age) % 3,
    "I(a == True)": D.a,
    "I(age %in% [20, 30])": D.age.isin([20, 30]),
    "C(h, levels=['v', 'u'])": D.h == "u",
    "np.where(np.logical_and(a, w > np.pi), np.log(w), 0)": np.log(D.w) * (D.a & (D.w > np.pi)),
    "np.clip(w, None, a_max=5)": D.w.clip(upper=5),
    "np.digitize(w, [3, 6])": np.floor(D.w / 3),
    "np.interp(w, np.arange(0, 11, 10), [0, 1])": D.w / 10,
    "np.isin(g, ['west'])": D.g == "west",
    "np.isin(age, [20, 30], invert=True)": ~D.age.isin([20, 30]),
    "np.equal(g, 'west')": D.g == "west",
    "np.select([w < 3, w < 6], [1, age], 0.5)": np.select([D.w < 3, D.w < 6], [1, D.age], 0.5),
    "np.mean([w, age], axis=0)": (D.w + D.age) / 2,
    "np.maximum.reduce([4 * w, age, 25])": np.maximum(4 * D.w, D.age).clip(25),
    "I(w / np.std(w, ddof=1) - np.median([1, 2, 6]))": D.w / D.w.std() - 2,
    "np.invert(a)": ~D.a,
    "np.column_stack([w, age])": D[["w", "age"]],
}


@pytest.mark.parametrize("term", VALUES, ids=lambda term: term[:50])
def test_value(term):
    fit = fit_terms(term)
    assert_allclose(fit.X, np.array(VALUES[term], dtype=float).reshape(len(D), -1), rtol=1e-12)
    for k in range(6):
        assert_coded_as(fit, D.astype({"o": str}).iloc[[k]], fit.X.iloc[[k]])


NAMES = {
    "w %in% g": ["w:gnorth", "w:gsouth", "w:gwest"],
    "g:h": ["hv", "gsouth:hu", "gwest:hu", "gsouth:hv", "gwest:hv"],
    "(w + age + a)^15": ["w", "age", "aTRUE", "w:age", "w:aTRUE", "age:aTRUE", "w:age:aTRUE"],
    "relevel(g, ref = 2)": ["north", "west"],
    "factor(a, labels = c('no', 'yes'))": ["yes"],
    "poly(w, age, degree = 2)": ["1.0", "2.0", "0.1", "1.1", "0.2"],
    "interaction(h, a)": ["v.FALSE", "u.TRUE", "v.TRUE"],
    "cut(w, c(0, 2.5, 5, Inf))": ["(2.5,5]", "(5,Inf]"],
    "cut(age, quantile(age, 0:2 / 2), c('young', 'old'), include.lowest = TRUE)": ["old"],
    "cut(w, 2, labels = 1:2)": ["2"],
    "bs(w, knots = 4)": ["1", "2", "3", "4"],
    "bs(w, df = 4, Boundary.knots = c(0, 10))": ["1", "2", "3", "4"],
    "splines::ns(w, 3)": ["1", "2", "3"],
}


@pytest.mark.parametrize("term", NAMES)
def test_names_and_rows_alone(term):
    fit = fit_terms(term)
    assert [name.removeprefix(term) for name in fit.X] == NAMES[term]
    for k in range(6):
        assert_coded_as(fit, D.iloc[k], fit.X.iloc[[k]])


def test_knots_are_sorted():
    X = fit_terms("bs(w, knots = c(6, 3))").X.to_numpy()
    assert_array_equal(X, fit_terms("bs(w, knots = c(3, 6))").X)
    assert X.min() >= 0


def test_natural_splines_are_straight_beyond_the_data():
    y = np.asarray(quietly(fit_terms("ns(w, df = 3)").predict, {"w": [10, 20, 30, -5, -3, -1]}))
    assert_allclose([y[0] + y[2], y[3] + y[5]], 2 * y[[1, 4]], atol=1e-12)
    assert len(set(y)) == len(y)


@pytest.mark.parametrize(
    "term", ["I(log(w - 5) > 0)", "ifelse(log(w - 5) > 0, 1, 0)", "np.where(np.greater(np.log(w - 5), 0), 1, 0)"]
)
def test_nan_is_missing_and_not_false(term):
    fit = fit_terms(term, na_action="omit")
    assert list(fit.X.index) == list(D.index[D.w > 5])
    assert_array_equal(fit.predict(D).isna(), D.w < 5)
    with pytest.raises(ValueError, match=r"NaN.*log\(w - 5\).*na_action"):
        fit_terms(term)


def test_a_formula_can_fill_its_gaps():
    frame = D.assign(w=D.w.mask(D.index < 9))
    fit = fit_terms("ifelse(is.na(w), mean(w, na.rm = TRUE), w) + is.na(w) + scale(age)", frame)
    expected = [frame.w.fillna(frame.w.mean()), frame.w.isna(), (D.age - D.age.mean()) / D.age.std()]
    assert_allclose(fit.X, np.column_stack(expected))
    assert_coded_as(fit, {"w": None, "age": D.age[0]}, fit.X[:1])


def test_calls_learn_from_the_complete_rows_unless_told_otherwise():
    frame = D.assign(y=D.y.mask(D.index < 9))
    X = fit_terms("I(w - mean(w)) + I(age - mean(age, na.rm = TRUE))", frame, "omit").X
    assert_allclose(X, np.column_stack([D.w[9:] - D.w[9:].mean(), D.age[9:] - D.age.mean()]))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("relevel(g, ref = 'West')", "'West' is not among the levels, 'north', 'south', 'west'"),
        ("I(o > 'east')", "'east' is not among the levels"),
        ("I(factor(g) > 'north')", "no order"),
        ("I(g > 3)", "text against numbers"),
        ("I(age == c(20, 30))", "recycle.*%in%"),
        ("I(age %in% w)", "must be a constant"),
        ("I(1 < w < 5)", "Join two comparisons with &"),
        ("I(w:age)", r"For a product write \*"),
        ("w + (1 | g)", r"'\|'.*factor\(g\)"),
        ("lead(w)", "'lead'.*shift"),
        ("cbind(w, age)", r"'cbind'.*with \+"),
        ("poly(w, degree)", "no column 'degree'.*calling code"),
        ("d$w", "column's name alone"),
        ("I(w[1])", "Indexing"),
        ("index(w + age):g", "cannot be in an interaction"),
        ("s(w, 5)", "takes one argument"),
        ("log(offset(age))", "'offset'.*term of its own"),
        ("Surv(w, a)", "'Surv'.*whole response"),
        ("bs(w, knots = 12)", "between two boundary knots"),
        ("bs(w, nodes = 3)", "'nodes' is unknown.*df, knots"),
        ("cut(a, quantile(a))", "unique"),
        ("factor(g, labels = c('x', 'y'))", "2 labels for the 3 levels"),
        ("poly(a, 2)", "2 distinct values"),
        ("w:log(age - 18)", "Infinite value.*log"),
        ("mean(w)", "one value for each row"),
        ("np.load('file.npy')", "unknown function, 'np.load'"),
        ("np.random.normal(w)", "unknown function"),
        ("np.add(w, 1, y)", "takes 2 arguments"),
        ("np.clip(w, 1, 2, out=y)", "takes only"),
        ("I(np.log.__call__(w))", "unknown function"),
        ("eval('w')", "unknown function, 'eval'"),
    ],
)
def test_refusal(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_terms(terms, D.assign(age=D.age.mask(D.index == 0, 18)))


@pytest.mark.parametrize("term", ["I(o > 'west')", "factor(o, labels = 1:3)", "interaction(o, h)", "relevel(o, 2)"])
def test_a_new_level_is_refused_wherever_it_matters(term):
    with pytest.raises(ValueError, match=r"'east.*not seen in the training data"):
        fit_terms(term).predict(D.assign(o="east"))


def test_a_term_is_tested_and_changed_through_all_its_columns():
    fit = fit_line("y ~ poly(w, 2) + factor(age > 30) * b + g", D, se_method="sandwich")
    assert list(fit.X)[2:] == ["factor(age > 30)TRUE", "bTRUE", "gsouth", "gwest", "factor(age > 30)TRUE:bTRUE"]
    assert [fit.wald_test(term).df for term in ("poly(w, 2)", "g", "factor(age > 30):b")] == [2, 2, 1]
    old, young = (quietly(fit.predict, D.assign(age=age)).mean() for age in (99, 18))
    assert fit.effects().estimate["factor(age > 30)TRUE"] == pytest.approx(old - young)


@pytest.mark.parametrize(
    "terms", ["poly(w, 2) + scale(age) + cut(w, 3) + interaction(g, a)", "ns(w, 2) + relevel(o, 2) + I(w > np.mean(w))"]
)
def test_a_file_holds_what_the_calls_learnt(terms, tmp_path):
    fit = fit_terms(terms)
    fit.save(tmp_path / "fit.json", interval_levels=[])
    assert_coded_as(pysiqr.load(tmp_path / "fit.json"), D[:20], fit.X[:20])


ATOMS = st.sampled_from([*D, ".", "0", "1", "2", "0.5", "1e308", "'west'", "TRUE", "NA", "NULL", "Inf", "c()", "1:3"])
OPERATORS = st.sampled_from(["+", "-", "*", "/", ":", "^", "%%", "%in%", ">", "==", "&", "|"])
TAGS = st.sampled_from(["", "", "", "", "df=", "knots=", "labels=", "levels=", "degree=", "na.rm=", "x="])
CALLEES = st.sampled_from([name for name in FUNCTIONS if "np." not in name]) | st.sampled_from(list(FUNCTIONS))
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, OPERATORS, inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "!", "I"]), inner),
        st.builds("{}({})".format, CALLEES, st.lists(st.builds("{}{}".format, TAGS, inner), max_size=3).map(",".join)),
    ),
    max_leaves=8,
)
SCRAPS = st.lists(ATOMS | OPERATORS | st.sampled_from([*"()[],~`'\"\\%=! \n", "log(", "poly("]) | st.text(max_size=3))


@settings(max_examples=300)
@given(st.text() | (EXPRESSIONS | SCRAPS.map("".join)).map("y ~ {}".format) | EXPRESSIONS.map("{} ~ w".format))
@example("y ~ " + "(" * 5000)
@example("y ~ I(" + "-" * 5000 + "w)")
@example("y ~ I(" + "w^" * 5000 + "w)")
@example("y ~ I(" + "(w + 1) * (" * 99 + "w" + ")" * 100)
@example("y ~ " + "'\\" * 50_000)
@example("y ~ " + "%a" * 50_000)
@example("y ~ (w + age)^1e999")
def test_any_text_gives_a_design_or_our_own_error(text):
    try:
        fit = fit_line(text, D)
    except (ValueError, TypeError) as error:
        last = pytest.ExceptionInfo.from_exception(error).traceback[-1]
        assert last.path.is_relative_to(pysiqr.__path__[0]), error  # noqa: PT017
        assert str(last.statement).lstrip().startswith("raise"), error  # noqa: PT017
    else:
        assert len(fit.X) == len(fit.y)
        for label, fitted in fit.yhat[:2].items():
            assert quietly(fit.predict, D.loc[[label]]).item() == pytest.approx(fitted, rel=1e-12, abs=1e-12)
