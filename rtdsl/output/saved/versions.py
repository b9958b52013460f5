"""A reader for each earlier version of the format, which turns its document into one of the next version."""

import re
from collections.abc import Callable
from typing import Any

Document = dict[str, Any]

VERSION = 2


def upgraded(document: Document) -> Document:
    """The document as the present version would have it."""
    for version in range(document["version"], VERSION):
        document = _READERS[version](document)
    return document


def _from_version_1(document: Document) -> Document:
    """Version 1 has no readings, and says of a requirement only "LINE: NAME", with " #2" after a repeated one."""
    requirements: dict[str, Any] = {}
    for key, entry in document["design"]["requirements"].items():
        line, _, name = key.partition(": ")
        name = re.sub(r" #\d+$", "", name)  # no name has this: it would be a comment
        requirements[key] = {**entry, "name": name, "file": None, "line": int(line), "column": None, "sites": None}
    return {
        **document,
        "model": {**document["model"], "readings": {"units": {}, "dates": {}}},
        "design": {**document["design"], "requirements": requirements},
    }


_READERS: dict[int, Callable[[Document], Document]] = {1: _from_version_1}
