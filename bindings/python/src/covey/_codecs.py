"""How a program's values become the bytes that the cache holds."""

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import msgpack

from ._protocol import pack

V = TypeVar("V")
Value: TypeAlias = bytes | bytearray | memoryview | str | int | float


@dataclass(frozen=True)
class Codec(Generic[V]):
    """A pair of functions. Covey never sees anything but what `encode` returns."""

    encode: Callable[[V], bytes]
    decode: Callable[[bytes], V]


def value_bytes(value: object) -> bytes:
    """Bytes stay as they are; text becomes UTF-8 and a number its decimal text."""
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, int) and not isinstance(value, bool):
        return b"%d" % value
    if isinstance(value, float):
        return b"%r" % float(value)
    raise TypeError(
        f"a value is bytes, str, int or float, not {type(value).__name__}; "
        "a codec such as covey.JSON takes other types"
    )


def _to_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False).encode()


def _from_msgpack(data: bytes) -> object:
    return msgpack.unpackb(data, strict_map_key=False)


def _to_pickle(value: object) -> bytes:
    return pickle.dumps(value, protocol=5)  # fixed, so that every supported Python reads it


BYTES: Codec[bytes] = Codec(value_bytes, bytes)
TEXT: Codec[str] = Codec(str.encode, bytes.decode)
JSON: Codec[Any] = Codec(_to_json, json.loads)
MSGPACK: Codec[Any] = Codec(pack, _from_msgpack)
PICKLE: Codec[Any] = Codec(_to_pickle, pickle.loads)
"""Decoding runs code. Whoever can write to the group can run any code in its readers."""


def encode(codec: Codec[V], value: V) -> bytes:
    return value_bytes(codec.encode(value))


def checked_codec(codec: Codec[V]) -> Codec[V]:
    if not isinstance(codec, Codec):
        raise TypeError(f"a codec is covey.TEXT, covey.JSON or another covey.Codec, not {codec!r}")
    return codec
