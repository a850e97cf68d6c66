"""The file format: a zip of one JSON document and the .npy arrays that it refers to. See docs/files.md."""

import contextlib
import dataclasses
import json
import math
import os
import stat
import struct
import uuid
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

FORMAT, VERSION = "ctopt", 3
DOCUMENT = "ctopt.json"
MOST_BYTES = 2**32  # of a file's contents, once unpacked
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError, struct.error),
    *(LookupError, TypeError, ValueError, AttributeError, OverflowError, SyntaxError, TokenError),
)


class _TooLargeError(Exception):
    pass


def fields_of(record: Any, skip: Sequence[str] = ()) -> dict[str, Any]:
    """The public fields of a dataclass."""
    names = (field.name for field in dataclasses.fields(record))
    return {name: getattr(record, name) for name in names if not name.startswith("_") and name not in skip}


def write(path: str | os.PathLike[str], holds: str, content: Mapping[str, Any], extra: Mapping[str, Any]) -> None:
    """Write beside the target and then rename, so that the target is either as it was or complete."""
    arrays: list[Any] = []
    document = {"format": FORMAT, "version": VERSION, "holds": holds}
    document |= {"content": _encode(content, arrays), "extra": _encode(dict(extra), arrays)}
    text, target = json.dumps(document, allow_nan=False), Path(path).resolve()
    if (size := len(text) + sum(array.nbytes + 128 for array in arrays)) > MOST_BYTES:
        raise ValueError(f"Cannot save {path}: {_past_the_limit(size)}.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save {path}: it is a folder.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                _inherit_access(partial, target)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(DOCUMENT, text)
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _inherit_access(new: Path, old: Path) -> None:
    """Give the new file the old one's mode, and its owner and group where that is allowed."""
    status = old.stat()
    if hasattr(os, "chown"):
        for owner in status.st_uid, -1:
            with contextlib.suppress(OSError):
                os.chown(new, owner, status.st_gid)
    new.chmod(stat.S_IMODE(status.st_mode))


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document, with its arrays in place."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK" and file.tell() == 2:
            raise ValueError(f"{path} is not a ctopt file.")
        try:
            with zipfile.ZipFile(file) as archive:
                if (size := sum(member.file_size for member in archive.infolist())) > MOST_BYTES:
                    raise _TooLargeError(size)
                document = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else {}
                ours = isinstance(document, dict) and document.get("format") == FORMAT
                if ours and document["version"] <= VERSION:
                    return _decode(document, archive)
        except _TooLargeError as error:
            raise ValueError(f"{path} is too large or damaged: {_past_the_limit(error.args[0])}.") from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged ({error}).") from None
    if not ours:
        raise ValueError(f"{path} is not a ctopt file.")
    raise ValueError(
        f"{path} has format version {document['version']}, but this ctopt reads up to version {VERSION}. "
        "It was written by a newer release: upgrade ctopt to open it."
    )


def _past_the_limit(size: int) -> str:
    return f"its contents take {size / 2**30:.3g} GiB, and the limit is {MOST_BYTES / 2**30:.3g} GiB"


def _encode(value: Any, arrays: list[Any]) -> Any:
    """Plain JSON. Every JSON object is tagged, so that no key of the user's can be taken for a tag."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays.append(value)
        return {"array": f"{len(arrays) - 1}.npy"}
    if dataclasses.is_dataclass(value):
        value = fields_of(value)
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        return [_encode(item, arrays) for item in value]
    raise TypeError(f"Cannot save {value!r}: a file holds text, numbers, arrays, lists, and dicts with text keys.")


def _decode(document: dict[str, Any], archive: zipfile.ZipFile) -> dict[str, Any]:
    @cache  # so that a document cannot multiply the size by naming one array many times
    def array(name: str) -> Any:
        with archive.open(name) as member:
            version = np.lib.format.read_magic(member)
            header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            shape, _, kind = header(member)
            if math.prod(shape) * kind.itemsize != archive.getinfo(name).file_size - member.tell():
                raise ValueError(f"the header of {name} does not match its size")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "float" in value:
            return float(value["float"])
        if "array" in value:
            return array(value["array"])
        return {key: decode(item) for key, item in value["dict"].items()}

    return {key: decode(value) for key, value in document.items()}
