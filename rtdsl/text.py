"""Text as people save and type it, made plain in one place."""

import codecs
import os
import re

from rtdsl.errors import InputError

MAX_BYTES = 200_000_000  # so that a wrong file or a device cannot fill the memory

_MARKS = (  # UTF-32's mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_LINE_END = re.compile("\r*\n|[\r\x85\u2028\u2029]")
_INVISIBLE = re.compile("[\ufeff\u00ad\u200b\u200e\u200f\u2060\x1a]")
_SPACES = "\t\v\f\u00a0\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_DASHES = "\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d"
_PLAIN = str.maketrans(dict.fromkeys(_SPACES, " ") | dict.fromkeys(_DASHES, "-") | {"\u00b5": "\u03bc"})


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or Windows-1252, as `normalize` leaves it."""
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {(error.strerror or str(error)).lower()}") from None
    except ValueError:
        raise InputError(f"cannot read {os.fspath(path)!r}: no file can have this name") from None
    if len(data) > max_bytes:
        raise InputError(f"cannot read {path}: it is larger than the limit of {max_bytes / 1e6:g} MB")
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"cannot read {path}: it is not plain text; save it as UTF-8")
    return normalize(text)


def normalize(text: str) -> str:
    """The text with ``\\n`` for each line end, and without invisible marks."""
    return _INVISIBLE.sub("", _LINE_END.sub("\n", text))


def clean(text: str) -> str:
    """`normalize`, and then one character for one: plain spaces and minus signs, and a single kind of mu."""
    return normalize(text).translate(_PLAIN)


def _decode(data: bytes) -> str | None:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if not encoding and data.count(0) > len(data) / 4:  # UTF-16 without its mark: every other byte is zero
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:  # Windows-1252, throughout or only where some editor touched the file
        return None if encoding else data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
