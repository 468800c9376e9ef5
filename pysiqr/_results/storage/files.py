"""Saving and loading a whole model: one fit, or a collection."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pysiqr._results.storage import format_1
from pysiqr._results.storage.document import VERSION, read_document, write_document
from pysiqr._results.storage.fields import Stored
from pysiqr._results.storage.privacy import without_data
from pysiqr._results.storage.table import SAVED_MODEL, SavedModel
from pysiqr.exceptions import ModelFileError

__all__ = ["SavedModel", "load_model", "save_model"]


def save_model(path: Path, model: SavedModel) -> None:
    """Write a model, once it is certain to load."""
    spelt = SAVED_MODEL.write(replace(model, fits=[without_data(fit) for fit in model.fits]))
    try:
        _read_model(spelt, VERSION)
    except ModelFileError as error:
        raise ModelFileError(f"This fit was not saved, since the file would not load: {error}.") from None
    write_document(path, spelt)


def load_model(path: Path) -> SavedModel:
    """Read a model."""
    try:
        return _read_model(*read_document(path))
    except ModelFileError as error:
        raise ModelFileError(f"Cannot load {str(path)!r}: {error}.") from None


def _read_model(spelt: Any, version: int) -> SavedModel:
    try:
        return SAVED_MODEL.read(Stored(format_1.upgraded(spelt) if version == 1 else spelt, "model"))
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:  # also a formula's functions
        raise ModelFileError(str(error).rstrip(".")) from None
