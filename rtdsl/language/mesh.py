"""The same model on another mesh. Its text is rewritten, so that a saved solution has the mesh that was solved."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rtdsl.errors import Span
from rtdsl.language import rebuild
from rtdsl.language.model import CheckedModel

_COUNT = re.compile(r"(phase\s+\S+\s+in\b)(.*)(\bsegments?)$", re.DOTALL)


def remeshed(model: CheckedModel, counts: Sequence[int]) -> CheckedModel:
    """With these numbers of segments in its phases. Those that one loop writes are all scaled as the most refined is.

    Raises `ModelError` if the model cannot stand on that mesh.
    """
    changes: dict[Span, tuple[int, int]] = {}
    for phase, count in zip(model.timeline.phases, counts, strict=True):
        changes[phase.span] = max(
            changes.get(phase.span, (0, 1)), (count, len(phase.segments)), key=lambda c: c[0] / c[1]
        )
    files = dict(model.sources.files)
    for name, text in files.items():
        line_starts = [0, *(found.end() for found in re.finditer("\n", text))]
        for span in sorted((span for span in changes if span.source == text), key=lambda s: (-s.line, -s.column)):
            start, end = (
                line_starts[span.line - 1] + span.column - 1,
                line_starts[span.end_line - 1] + span.end_column - 1,
            )
            (new, old), found = changes[span], _COUNT.match(text[start:end])
            if found and new != old:
                count_text = f"{new // old} * ({found[2].strip()})" if new % old == 0 else str(new)
                files[name] = f"{files[name][:start]}{found[1]} {count_text} segments{files[name][end:]}"
    bodies: dict[str, Any] = {name: body.ephemeris for name, body in model.bodies.items()}
    return replace(rebuild(replace(model.sources, files=files), bodies), warnings=model.warnings)
