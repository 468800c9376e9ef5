"""Saving and loading: strict JSON with a version and a checksum, read within a size limit and written atomically."""

import hashlib
import json
import os
import secrets
import shutil
import stat
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from pysiqr._results.storage import format_1
from pysiqr._results.storage.fields import Stored
from pysiqr._results.storage.privacy import without_data
from pysiqr._results.storage.table import SAVED_MODEL, SavedModel
from pysiqr.exceptions import ModelFileError

FORMAT, VERSION = "pysiqr", 3
MAX_BYTES = 1 << 28  # holds a covariance of about 3,000 parameters
_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def as_path(path: Any) -> Path:
    """Require the name of a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, as text or a Path; got {type(path).__name__}.")
    return Path(os.fsdecode(path))


def save_model(path: Path, model: SavedModel) -> None:
    """Write a model, once it is certain to load."""
    spelt = SAVED_MODEL.write(replace(model, fits=[without_data(fit) for fit in model.fits]))
    try:
        _read_model(spelt, VERSION)
    except ModelFileError as error:
        raise ModelFileError(f"This fit was not saved, since the file would not load: {error}.") from None
    _write_document(path, spelt)


def load_model(path: Path) -> SavedModel:
    """Read a model."""
    try:
        return _read_model(*_read_document(path))
    except ModelFileError as error:
        raise ModelFileError(f"Cannot load {str(path)!r}: {error}.") from None


def _read_model(spelt: Any, version: int) -> SavedModel:
    try:
        return SAVED_MODEL.read(
            Stored(format_1.upgraded(spelt) if version == 1 else spelt, "model", {"version": version})
        )
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:  # also a formula's functions
        raise ModelFileError(str(error).rstrip(".")) from None


def _spelt(model: Any) -> bytes:
    return json.dumps(model, sort_keys=True, separators=(",", ":"), allow_nan=False).encode("ascii")


def checksum(model: Any) -> str:
    """Hash the model in one fixed spelling, so that indentation and line endings do not count."""
    return hashlib.sha256(_spelt(model)).hexdigest()


def _write_document(path: Path, model: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file whole."""
    text = _spelt(model)  # once, since spelling the numbers takes most of the time
    heading = f'"format":"{FORMAT}","format_version":{VERSION},"sha256":"{hashlib.sha256(text).hexdigest()}"'
    data = b'{%s,"model":%s}' % (heading.encode("ascii"), text)
    if len(data) > MAX_BYTES:
        raise ModelFileError(
            f"This fit would take {len(data):,} bytes, beyond the limit of {MAX_BYTES:,}. Save its levels one by one, "
            "or fit without standard errors."
        )
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    if target.exists() and not target.is_file():
        kind = IsADirectoryError if target.is_dir() else OSError
        raise kind(f"Cannot save to {str(path)!r}, which is not an ordinary file. Give a file's name.")
    # Renaming would not ask. The mode is read too, because root has access to everything.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & _WRITABLE):
        raise PermissionError(f"Cannot save to {str(path)!r}, which is read-only. Give another name.")
    draft = target.with_name(f".pysiqr-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise error if error.errno is None else OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def _sync_folder(folder: Path) -> None:
    """Make the new name survive a crash. Windows and some file systems cannot, and the file is saved all the same."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _read_document(path: Path) -> tuple[Any, int]:
    """Return the model and the format's version, of a file that is whole, unaltered and of a version that we know."""
    document = _parsed(_contents(path))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelFileError("it is JSON, but not a saved fit. Load a file that fit.save() wrote")
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise ModelFileError("its format version is missing or damaged. Restore the file from a copy")
    if version > VERSION:
        raise ModelFileError(
            f"it has the newer format version {version}, and this pysiqr reads up to {VERSION}. Upgrade pysiqr"
        )
    try:
        intact = document.get("sha256") == checksum(document.get("model"))
    except (ValueError, RecursionError):  # save writes nothing that cannot be hashed
        intact = False
    if not intact or len(document) != len(("format", "format_version", "sha256", "model")):
        raise ModelFileError("its checksum does not match, so it was altered after saving. Restore it from a copy")
    return document["model"], version


def _contents(path: Path) -> bytes:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode) and not path.is_dir():  # a pipe or a device might never end
        raise ModelFileError("it is not an ordinary file. Copy its contents to one first")
    if status.st_size > MAX_BYTES:
        raise ModelFileError(
            f"it is too large: its size of {status.st_size:,} bytes is beyond the limit of {MAX_BYTES:,}, which no "
            "saved fit passes. Check the path"
        )
    with path.open("rb") as file:
        return file.read(status.st_size)


def _parsed(data: bytes) -> Any:
    def refuse(word: str) -> NoReturn:
        raise ValueError(f"{word} is not JSON")

    try:
        return json.loads(data, parse_constant=refuse)
    except (ValueError, RecursionError) as error:
        cause = "it nests too deeply" if isinstance(error, RecursionError) else error
        raise ModelFileError(
            f"it is truncated, damaged or not JSON ({cause if data else 'it is empty'}). Load a file that fit.save() "
            "wrote, or restore it from a copy"
        ) from None
