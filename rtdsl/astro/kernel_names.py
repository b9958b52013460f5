"""The names that an SPK file's comments give to its bodies, as Horizons, MKSPK and text kernels write them."""

import re
from collections.abc import Sequence

from rtdsl.astro import catalogue
from rtdsl.astro.kernels import Segment, read_comments

_ROLES = {"body": ("Target", "OBJECT"), "centre": ("Center", "CENTER")}  # as Horizons and MKSPK call them
_QUOTED = r"'[^'\n]*'"


def described_bodies(segments: Sequence[Segment]) -> list[tuple[str, int]]:
    """Each description in the comments, such as "99942 Apophis (2004 MN4)", with the code of its body."""
    if not segments:
        return []
    comments, found = read_comments(segments[0].path), []
    for role, (horizons, mkspk) in _ROLES.items():
        codes = {getattr(segment, role) for segment in segments}
        names = re.findall(rf"^\s*{horizons} body[ a-z]*:([^{{\n]*)", comments, re.MULTILINE)
        numbers = re.findall(rf"^\s*{horizons} SPK ID\s*:\s*(-?\d+)", comments, re.MULTILINE)
        if not names:
            names = re.findall(rf"^\s*{mkspk}_NAME\s*=\s*'([^'\n]*)'", comments, re.MULTILINE)
            numbers = re.findall(rf"^\s*{mkspk}_ID\s*=\s*(-?\d+)", comments, re.MULTILINE)
        if len(numbers) == len(names):
            pairs = [(name, catalogue.same_body(int(number))) for name, number in zip(names, numbers, strict=True)]
        else:
            pairs = [(name, *codes) for name in names[:1] if len(codes) == 1]
        found += [(name.strip(), code) for name, code in pairs if code in codes]
    held = {code for segment in segments for code in (segment.body, segment.centre)}
    return found + [(name, code) for name, code in _assigned(comments) if code in held]


def _assigned(comments: str) -> list[tuple[str, int]]:
    """``NAIF_BODY_NAME += ( 'RELAY' )`` and ``NAIF_BODY_CODE += ( -901 )``, which pair up in their order."""

    def values(variable: str, pattern: str) -> list[str]:
        assignment = rf"^\s*{variable}\s*\+?=\s*(\((?:{_QUOTED}|[^'()])*\)|.*)"
        return re.findall(pattern, " ".join(re.findall(assignment, comments, re.MULTILINE)))

    names, codes = values("NAIF_BODY_NAME", _QUOTED), values("NAIF_BODY_CODE", r"-?\d{1,10}")
    if len(names) != len(codes):
        return []
    return [(name[1:-1].strip(), catalogue.same_body(int(code))) for name, code in zip(names, codes, strict=True)]


def code_by_alias(name: str, described: Sequence[tuple[str, int]]) -> int | None:
    """The body of which this is a whole name: its number, its name, its designation, or all of them."""
    return next((code for text, code in described if catalogue.bare_name(name) in catalogue.aliases(text)), None)


def code_by_words(name: str, described: Sequence[tuple[str, int]]) -> int | None:
    """The only body with these words in its description."""
    words = catalogue.bare_name(name)
    pattern = rf"\b{re.escape(words)}\b"
    codes = {code for text, code in described if words and re.search(pattern, catalogue.bare_name(text))}
    return codes.pop() if len(codes) == 1 else None
