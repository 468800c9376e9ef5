"""The regression table, in each of its formats."""

import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import panel, quietly

AWKWARD = {
    "[a]&b_c": r"{[}a{]}\&b\_c",
    "*$x$*|`%`#": r"{*}\$x\${*}\textbar{}\textasciigrave{}\%\textasciigrave{}\#",
    "<script>--": r"\ensuremath{<}script\ensuremath{>}-{}-",
    r"\input{~^}`": r"\textbackslash{}input\{\textasciitilde{}\^{}\}\textasciigrave{}",
}


@pytest.fixture(scope="module")
def fits():
    data = panel()
    return (
        quietly(pysiqr.lqr_index, "y ~ a + b + w", data, [0.25, 0.75], se_method="sandwich", cluster="unit"),
        quietly(pysiqr.idc_ls, "y ~ index(a + b) + I(1 - d) + factor(unit)", data),
        quietly(pysiqr.siqr, "y ~ b + t", data[:100], method="r"),
    )


@pytest.fixture(scope="module")
def awkward():
    data = panel()
    fit = quietly(pysiqr.idc_ls, data.y.rename("y_1"), data[["a", "b", "t", "d"]].set_axis(list(AWKWARD), axis=1))
    return pysiqr.compare(fit, names=["A & B\n|_x_"], stars=True)


def cells(html):
    """Read a table back. A cell that holds markup is not found."""
    rows = re.findall("<tr>(.*?)</tr>", html, re.DOTALL)
    return [[unescape(cell) for cell in re.findall("<t[hd][^>]*>([^<]*)</t[hd]>", row)] for row in rows]


def test_frame(fits):
    quantiles, mean, plain = fits
    frame = pysiqr.compare(*fits).to_frame()
    assert list(frame) == ["τ = 0.25", "τ = 0.75", "Mean", "τ = 0.5"]
    for column, fit in {"τ = 0.75": quantiles[0.75], "Mean": mean}.items():
        expected = fit.effects()[["estimate", "se", "p_value"]]
        assert_allclose(frame[column].unstack().loc[expected.index, expected.columns], expected)
        assert_allclose(frame[column][""][["n_obs", "loss", "linear_loss"]], [600, fit.loss, fit.linear_loss])
    assert_allclose(frame["τ = 0.5"]["t"], [plain.marginal_effects()["t"], np.nan, np.nan], rtol=1e-6)
    assert frame["τ = 0.5"]["a"].isna().all()


def test_cells(fits):
    table = cells(pysiqr.compare(*fits, stars=True).to_html())
    rows, effect = {row[0]: row[1:] for row in table}, fits[1].effects().loc["d"]
    assert rows["d"] == ["", "", f"{effect.estimate:.3f}***", ""]
    assert table[table.index(["d", *rows["d"]]) + 1] == ["", "", "", f"({effect.se:.3f})", ""]
    assert fits[0][0.25].effects().p_value["w"] > 0.1
    assert "*" not in rows["w"][0]
    assert rows["factor(unit)"] == ["No", "No", "Yes", "No"]
    assert "factor(unit)7" not in rows
    assert (rows["Rows"], rows["Clusters"]) == (["600"] * 3 + ["100"], ["60", "60", "", ""])
    assert float(rows["Check loss"][3]) == pytest.approx(fits[2].MSAE / 2, rel=1e-3)
    assert float(rows["Squared error"][2]) == pytest.approx(fits[1].MSE, rel=1e-3)
    assert "*" not in str(pysiqr.compare(*fits))


def test_text_has_the_same_cells_lined_up(fits):
    table = pysiqr.compare(*fits, stars=True)
    lines = [line for line in str(table).splitlines() if not line.startswith("---")]
    for line, row in zip(lines, cells(table._repr_html_()), strict=False):
        assert line.split() == " ".join(row).split()
    assert lines[1].index(".") == lines[2].index(".")


def test_names(fits):
    quantiles, mean, _ = fits
    assert list(pysiqr.compare(mean, mean).to_frame()) == ["(1)", "(2)"]
    assert list(pysiqr.compare(quantiles, mean, names=list("abc")).to_frame()) == list("abc")
    assert list(pysiqr.compare(quantiles, mean, names=list("ab")).to_frame()) == ["a, τ = 0.25", "a, τ = 0.75", "b"]
    for names in (["a"], ["a", "a", "b"]):
        with pytest.raises(ValueError, match="each of the 3 columns"):
            pysiqr.compare(quantiles, mean, names=names)


@pytest.mark.parametrize("arguments", [(), ([],)])
def test_what_is_no_fit(arguments):
    with pytest.raises(TypeError, match="compare"):
        pysiqr.compare(*arguments)


def test_users_text_in_html_and_markdown(awkward):
    expected = cells(awkward.to_html())
    assert [row[0] for row in expected[1:9:2]] == list(AWKWARD)
    assert expected[0][1] == "A & B |_x_"
    assert cells(MarkdownIt().enable("table").render(awkward.to_markdown())) == expected
    assert not re.search(r"(?<!\\)\$", awkward.to_markdown())  # which notebooks would read as TeX


def test_latex(awkward, fits):
    rows = [
        [cell.strip() for cell in line.removesuffix(r"\\").split(" & ")]
        for line in awkward.to_latex().splitlines()
        if " & " in line
    ]
    assert [row[0] for row in rows[1:9:2]] == list(AWKWARD.values())
    assert rows[0] == ["", r"A \& B \textbar{}\_x\_"]
    assert ["Response", r"y\_1"] in rows
    data = panel()
    latex = pysiqr.compare(quietly(pysiqr.lqr_index, "-y ~ a + b", data, se_method="sandwich"), stars=True).to_latex()
    assert re.search(r"a +& +\$-\$0\.\d+\$\^\{\*\*\*\}\$", latex)
    assert latex.isascii()


@pytest.mark.parametrize(
    ("columns", "expected"),
    [(None, ["x1", "x2"]), ([7, 3], ["7", "3"]), ([("a", 1), ("a", 2)], ["('a', 1)", "('a', 2)"])],
)
def test_columns_that_are_not_named_by_text(base, columns, expected):
    X = base.X[:, :2] if columns is None else pd.DataFrame(base.X[:, :2], columns=columns)
    fit = quietly(pysiqr.idc_ls, base.y, X)
    assert [row[0] for row in cells(pysiqr.compare(fit).to_html())[1:5:2]] == expected
    assert [row[0] for row in cells(fit.summary()._repr_html_())[1:3]] == expected
    assert [text.get_text() for text in fit.plot(kind="effects").get_yticklabels()] == expected
    assert [ax.get_xlabel() for ax in fit.plot(kind="effect_curve").figure.axes] == expected


@pytest.fixture(scope="module")
def with_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "w": rng.normal(size=300), "g": rng.choice(list("abc"), 300)})
    data["y"] = data.x + data.w * (1 + (data.g == "c")) + 2 * (data.g == "b") + 0.2 * rng.normal(size=300)
    from_b = data.assign(g=pd.Categorical(data.g, list("bac")))
    return [pysiqr.idc_ls(*call) for call in (("y ~ index(x) + w + g", data), ("y ~ index(x) + w * g", from_b))]


def test_baselines_are_named_where_they_differ_and_interactions_are_shown(with_factor):
    table = pysiqr.compare(*with_factor)
    estimates = table.to_frame().xs("estimate", level="statistic")
    assert estimates.loc["gc (vs a)"].tolist() == pytest.approx([0, np.nan], abs=0.3, nan_ok=True)
    assert estimates.loc["gc (vs b)"].tolist() == pytest.approx([np.nan, -2], abs=0.3, nan_ok=True)
    assert estimates.loc["w:gc (vs b)"].tolist() == pytest.approx([np.nan, 1], abs=0.1, nan_ok=True)
    assert ["w:g", "No", "Yes"] in cells(table.to_html())
    assert "vs" not in str(pysiqr.compare(with_factor[1]))


def test_keep_and_drop(with_factor):
    def shown(**options):
        return list(pysiqr.compare(with_factor[1], **options).to_frame().xs("se", level="statistic").index)

    assert shown(keep=["g", "x"]) == ["ga", "gc", "w:ga", "w:gc", "x"]
    assert shown(drop=["w:g", "ga"]) == ["x", "w", "gc"]
    assert shown(keep="g", drop="w") == ["ga", "gc"]
    assert "gc" not in str(pysiqr.compare(with_factor[1], keep="x"))
    with pytest.raises(ValueError, match="no fit has 'z'"):
        shown(drop="z")


def test_the_criteria_for_choosing_a_model(with_factor):
    table = pysiqr.compare(*with_factor, cv_folds=3)
    expected = np.transpose([[fit.df, fit.aic, fit.bic, fit.cv_loss(3)] for fit in with_factor])
    assert_allclose(table.to_frame().loc[""].loc[["df", "aic", "bic", "cv_loss"]], expected)
    assert ["AIC", *(f"{fit.aic:,.1f}" for fit in with_factor)] in cells(table.to_html())
    assert "Held-out" not in str(pysiqr.compare(*with_factor))
    old = pysiqr.compare(pysiqr.load(Path(__file__).parents[1] / "format_1" / "idc_profile.json"))
    assert "AIC" not in str(old)
