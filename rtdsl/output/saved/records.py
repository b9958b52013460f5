"""The parts from which `schema` is built: each turns one kind of value into a saved document's, and back.

Reading raises `KeyError`, `TypeError` or `ValueError` where the document does not fit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

T = TypeVar("T")

REQUIRED: Any = object()


class Codec(Protocol):
    def write(self, value: Any, /) -> Any: ...

    def read(self, stored: Any, /) -> Any: ...


@dataclass(frozen=True)
class Plain:
    """A value that needs only a conversion each way."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def expect(kind: type, stored: Any) -> Any:
    if not isinstance(stored, kind):
        raise TypeError(f"expected {kind.__name__}, found {type(stored).__name__}")
    return stored


TEXT = Plain(str, lambda stored: expect(str, stored))
WHOLE = Plain(int, lambda stored: expect(int, stored))
FLAG = Plain(bool, lambda stored: expect(bool, stored))
NUMBER = Plain(float, float)  # also reads "inf", "-inf" and "nan"
ARRAY = Plain(np.asarray, lambda stored: stored if isinstance(stored, np.ndarray) else np.asarray(stored, float))


def one_of(*words: str) -> Codec:
    def known(word: Any) -> str:
        if word not in words:
            raise ValueError(f"{word!r} is none of {', '.join(words)}")
        return str(word)

    return Plain(str, known)


def optional(codec: Codec) -> Codec:
    return Plain(
        lambda value: None if value is None else codec.write(value),
        lambda stored: None if stored is None else codec.read(stored),
    )


def tuple_of(codec: Codec) -> Codec:
    return Plain(
        lambda values: [codec.write(value) for value in values],
        lambda stored: tuple(codec.read(item) for item in expect(list, stored)),
    )


def by_name(codec: Codec) -> Codec:
    return Plain(
        lambda values: {name: codec.write(value) for name, value in values.items()},
        lambda stored: {name: codec.read(item) for name, item in expect(dict, stored).items()},
    )


@dataclass(frozen=True)
class Key:
    """One entry of a record. Its ``name`` in the file never changes.

    ``field`` is the attribute that it fills, if that has another name. ``absent`` is the attribute's value for a file
    that was written before the key existed.
    """

    name: str
    codec: Codec
    field: str = ""
    absent: Any = REQUIRED

    @property
    def attribute(self) -> str:
        return self.field or self.name


class Record(Generic[T]):
    """A dataclass as a JSON object. ``others`` names the fields that are saved in another way, or not at all."""

    def __init__(self, kind: type[T], *keys: Key, others: tuple[str, ...] = ()) -> None:
        self.kind, self.keys, self.others = kind, keys, others

    def write(self, value: T) -> dict[str, Any]:
        return {key.name: key.codec.write(getattr(value, key.attribute)) for key in self.keys}

    def read(self, stored: Mapping[str, Any], **others: Any) -> T:
        """Entries that are not among the keys are ignored."""
        expect(dict, stored)
        values = {
            key.attribute: (
                key.codec.read(stored[key.name]) if key.name in stored or key.absent is REQUIRED else key.absent
            )
            for key in self.keys
        }
        return self.kind(**values, **others)
