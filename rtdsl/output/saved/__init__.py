"""Saved solutions. ``docs/saved-solutions.md`` describes the format, which later versions must go on reading."""

import os
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from rtdsl.astro.track import Track
from rtdsl.compile import compile_model
from rtdsl.errors import InputError
from rtdsl.files import write_atomically
from rtdsl.language import rebuild
from rtdsl.language.model import Sources
from rtdsl.montecarlo.result import Tightening, Verification
from rtdsl.options import Options
from rtdsl.output.result import Result
from rtdsl.output.saved.archive import pack, unpack
from rtdsl.output.saved.design import design_record, read_design
from rtdsl.output.saved.records import from_record, to_record

__all__ = ["decode", "encode", "read_result", "save_result"]

_LIBRARIES = ("rtdsl", "casadi", "clarabel", "cvxpy", "numpy", "scipy")


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    write_atomically(path, encode(result))


def read_result(path: str | os.PathLike[str]) -> Result:
    try:
        with Path(path).open("rb") as file:
            head = file.read(64)  # what is no ZIP file may be endless
            return decode(head + file.read() if head.startswith(b"PK") else head)
    except OSError as error:
        raise InputError(f"cannot read {path}: {(error.strerror or str(error)).lower()}") from None
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None


def encode(result: Result) -> bytes:
    return pack(
        {
            "libraries": _library_versions(),
            "model": to_record(result.model.sources),
            "bodies": to_record(result.problem.tracks),
            "deterministic": not result.problem.is_uncertain,
            "options": to_record(result.options),
            "seconds": result.seconds,
            "design": design_record(result.problem, result.design),
            "monte_carlo": to_record(result.verification),
            "tightenings": to_record(result.tightenings),
        }
    )


def decode(data: bytes) -> Result:
    """Checks and compiles the stored model, but solves nothing and opens no other file."""
    document = unpack(data)
    try:
        tracks = {name: _track(record) for name, record in document["bodies"].items()}
        model = rebuild(from_record(Sources, document["model"]), tracks)
        problem = compile_model(model, deterministic=bool(document["deterministic"]))
        sampled = document["monte_carlo"]
        return Result(
            problem=problem,
            design=read_design(problem, document["design"]),
            verification=None if sampled is None else from_record(Verification, sampled),
            tightenings=tuple(from_record(Tightening, record) for record in document["tightenings"]),
            options=from_record(Options, document["options"]),
            seconds=float(document["seconds"]),
        )
    except InputError as error:
        raise InputError(f"the model in it cannot be used:\n{error}") from None
    except KeyError as error:
        raise InputError(f"it is damaged: it lacks the entry {error}") from None
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"it is damaged: {error}") from None


def _track(record: Mapping[str, Any]) -> Track:
    track = from_record(Track, record)
    Track.from_arrays(track.to_arrays())  # refuses series that are out of shape or order
    return track


@cache
def _library_versions() -> Mapping[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # a checkout that was never installed
            versions[name] = "unknown"
    return versions
