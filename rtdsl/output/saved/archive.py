"""The container: a ZIP file with one JSON document, whose arrays are ``.npy`` members beside it."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtdsl.errors import InputError
from rtdsl.output.saved.versions import VERSION

FORMAT = "rtdsl-solution"
MANIFEST = "solution.json"
MAX_BYTES = 2_000_000_000  # unpacked; a small archive could otherwise claim all the memory

_ARRAY = "$array"  # no name in a model can start with a dollar sign
_TIMESTAMP = (1980, 1, 1, 0, 0, 0)  # so that the same solution gives the same bytes
_ZIP_MARK = b"PK\x03\x04"
_FOREIGN = "it is not a saved solution; `rtdsl run MODEL --out FILE.rts` writes one"
HEAD_BYTES = 64  # enough to tell a ZIP file, and less than any saved solution


def pack(document: Mapping[str, Any]) -> bytes:
    """The document may hold arrays, and numbers that are not finite, which become "inf", "-inf" and "nan"."""
    members: dict[str, bytes] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name, buffer = f"arrays/{len(members)}.npy", io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            members[name] = buffer.getvalue()
            return {_ARRAY: name}
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return repr(value) if isinstance(value, float) and not math.isfinite(value) else value

    manifest = json.dumps(plain({"format": FORMAT, "version": VERSION, **document}), indent=1, allow_nan=False)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in {MANIFEST: manifest.encode(), **members}.items():
            archive.writestr(zipfile.ZipInfo(name, _TIMESTAMP), data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def unpack(data: bytes) -> dict[str, Any]:
    """An `InputError` here says what is wrong with "it", the file."""
    if len(data) < HEAD_BYTES and _ZIP_MARK.startswith(data[:4]):
        raise InputError("it is empty or cut short")
    if not data.startswith(_ZIP_MARK) or MANIFEST.encode() not in data:
        raise InputError(_FOREIGN)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"it unpacks to more than the limit of {MAX_BYTES / 1e9:g} GB")
            manifest = archive.read(MANIFEST)
            _require_known(json.loads(manifest))

            def with_array(item: dict[str, Any]) -> Any:
                return _array(archive.read(item[_ARRAY])) if item.keys() == {_ARRAY} else item

            return dict(json.loads(manifest, object_hook=with_array))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError, OSError):
        raise InputError("it is cut short or damaged; copy it again, or solve again") from None


def _require_known(document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(_FOREIGN)
    if type(document["version"]) is not int or document["version"] < 1:
        raise ValueError("no such version")
    if document["version"] > VERSION:
        raise InputError(
            f"it is in version {document['version']} of the format, and this rtdsl reads up to version {VERSION};"
            " upgrade rtdsl to read it"
        )


def _array(data: bytes) -> np.ndarray:
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except MemoryError:
        raise ValueError("the header claims more than the member holds") from None
    if array.dtype.kind not in "fiub":
        raise ValueError("not numbers")
    return array
