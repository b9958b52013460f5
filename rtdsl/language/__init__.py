"""Text to checked model: parse, resolve names, check shapes and dimensions, word the errors."""

import os
from collections.abc import Mapping
from pathlib import Path

from rtdsl.astro.track import Track
from rtdsl.language import builtins, evaluate, limits, units
from rtdsl.language.check.bodies import Saved
from rtdsl.language.check.order import check_model
from rtdsl.language.model import CheckedModel, Sources
from rtdsl.language.overrides import as_texts
from rtdsl.language.readings import readings_of
from rtdsl.language.sources import Files
from rtdsl.text import read_text

__all__ = ["CheckedModel", "builtins", "evaluate", "load", "parse", "rebuild", "units"]

Params = Mapping[str, object]
"""Values for parameters: text such as "0.3 N", numbers, lists, arrays, dates, durations or Pint quantities."""


def load(path: str | os.PathLike[str], params: Params | None = None) -> CheckedModel:
    """Check a model file. Raises `ModelError`, or `InputError` if the file cannot be read."""
    text = read_text(path, limits.FILE_BYTES)
    return check_model(Files(Path(path).name, Path(path).parent, os.fspath(path)), text, as_texts(params), Saved())


def parse(
    text: str, params: Params | None = None, *, name: str = "<model>", folder: str | os.PathLike[str] | None = None
) -> CheckedModel:
    """Check a model's text. The files that it names are looked for in ``folder``, by default the current one."""
    return check_model(Files(name, Path(folder or "."), name), text, as_texts(params), Saved())


def rebuild(sources: Sources, tracks: Mapping[str, Track], params: Params | None = None) -> CheckedModel:
    """Check a model again from its saved text, with ``params`` on top of its own. ``tracks`` stand in for bodies."""
    files = Files(sources.main, Path("."), sources.main, saved=sources.files)
    texts = {**sources.params, **as_texts(params)}
    changed = frozenset(name for name, text in texts.items() if sources.params.get(name) != text)
    return check_model(files, sources.files[sources.main], texts, Saved(tracks, changed, readings_of(sources)))
