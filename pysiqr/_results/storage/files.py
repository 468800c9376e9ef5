"""The file itself: strict JSON with a version and a checksum, read within a size limit and written atomically."""

import hashlib
import json
import os
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from pysiqr._inference.tests import WaldTest
from pysiqr._results.record import Fit
from pysiqr._results.storage import format_1
from pysiqr._results.storage.fields import Json, Stored
from pysiqr._results.storage.table import SAVED_MODEL
from pysiqr.exceptions import ModelFileError

FORMAT, VERSION = "pysiqr", 3
MAX_BYTES = 1 << 28  # holds a covariance of about 3,000 parameters
_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def as_path(path: Any) -> Path:
    """Require the name of a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, as text or a Path; got {type(path).__name__}.")
    return Path(os.fsdecode(path))


def write_file(path: Path, fits: list[Fit], anova: WaldTest | str | None) -> None:
    """Write some fits, once they are certain to load. Only a collection has `anova`."""
    model = SAVED_MODEL.write({"fits": fits, "anova": anova})
    try:
        _read_model(model, VERSION)
    except ModelFileError as error:
        raise ModelFileError(f"This fit was not saved, since the file would not load: {error}.") from None
    _write_document(path, model)


def read_file(path: Path) -> tuple[list[Fit], WaldTest | str | None]:
    """Return what `write_file` was given."""
    try:
        found = _read_model(*_read_document(path))
    except ModelFileError as error:
        raise ModelFileError(f"Cannot load {str(path)!r}: {error}.") from None
    return found["fits"], found["anova"]


def _read_model(model: Any, version: int) -> Json:
    try:
        model = format_1.upgraded(model) if version == 1 else model
        return SAVED_MODEL.read(Stored(model, "model", {"version": version}))
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:  # also a formula's functions
        raise ModelFileError(str(error).rstrip(".")) from None


def _canonical_json(model: Any) -> bytes:
    """Return the JSON that the checksum covers, so that a file's indentation and line endings do not count."""
    return json.dumps(model, sort_keys=True, separators=(",", ":"), allow_nan=False).encode("ascii")


def _write_document(path: Path, model: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file whole."""
    text = _canonical_json(model)  # only once, since writing the numbers takes most of the time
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
    document = _parse_json(_read_bytes(path))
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
        intact = document.get("sha256") == hashlib.sha256(_canonical_json(document.get("model"))).hexdigest()
    except (ValueError, RecursionError):  # save writes nothing that cannot be hashed
        intact = False
    if not intact or len(document) != len(("format", "format_version", "sha256", "model")):
        raise ModelFileError("its checksum does not match, so it was altered after saving. Restore it from a copy")
    return document["model"], version


def _read_bytes(path: Path) -> bytes:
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


def _parse_json(data: bytes) -> Any:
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
