"""Saving and loading a whole model: one fit, or a collection."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.arguments import MAX_TAUS
from pysiqr._results.record import Fit
from pysiqr._results.storage import format_1, format_2
from pysiqr._results.storage.document import VERSION, read_document, write_document
from pysiqr._results.storage.fields import Field, Json, numbers
from pysiqr._results.storage.fits import read_fit, write_fit
from pysiqr._results.storage.privacy import without_data
from pysiqr.exceptions import ModelFileError


@dataclass(frozen=True)
class SavedModel:
    """Fits of one set of rows. A collection has `anova`: the test, or the reason why there is none."""

    fits: list[Fit]
    anova: WaldTest | str | None = None


def save_model(path: Path, model: SavedModel) -> None:
    """Write a model, once it is certain to load."""
    spelt = _write_model(model)
    try:
        _checked_model(spelt, VERSION)
    except ModelFileError as error:
        raise ModelFileError(f"This fit was not saved, since the file would not load: {error}.") from None
    write_document(path, spelt)


def load_model(path: Path) -> SavedModel:
    """Read a model."""
    try:
        return _checked_model(*read_document(path))
    except ModelFileError as error:
        raise ModelFileError(f"Cannot load {str(path)!r}: {error}.") from None


def _write_model(model: SavedModel) -> Json:
    return {
        "fits": [write_fit(without_data(fit)) for fit in model.fits],
        "collection": None if model.anova is None else {"anova": _write_test(model.anova)},
    }


def _checked_model(spelt: Any, version: int) -> SavedModel:
    try:
        for upgraded in (format_1.upgraded, format_2.upgraded)[version - 1 :]:
            spelt = upgraded(spelt)
        return _read_model(Field(spelt, "model"))
    except (
        ValueError,
        TypeError,
        LookupError,
        ArithmeticError,
        RecursionError,
    ) as error:  # also from the formula's parser and functions
        raise ModelFileError(str(error).rstrip(".")) from None


def _read_model(field: Field) -> SavedModel:
    anova = field["collection"].optional(lambda own: _read_test(own["anova"]))
    fits = [read_fit(item) for item in field["fits"].each(1, 1 if anova is None else MAX_TAUS)]
    if anova is not None:
        taus = [fit.tau for fit in fits if fit.tau is not None]
        field["fits"].require(len(taus) == len(fits) and taus == sorted(set(taus)), "quantiles of increasing levels")
    return SavedModel(fits, anova)


def _write_test(test: WaldTest | str) -> Json:
    if isinstance(test, str):
        return {"reason": test}
    return {
        "hypothesis": test.hypothesis,
        "statistic": numbers(test.statistic),
        "df": int(test.df),
        "p_value": numbers(test.p_value),
    }


def _read_test(field: Field) -> WaldTest | str:
    if "reason" in field:
        return field["reason"].text()
    return WaldTest(
        field["hypothesis"].text(), field["statistic"].number(), field["df"].whole(), field["p_value"].number()
    )
