"""Version 1 of the wire protocol: its limits, and how keys, times and frames are written."""

import math
from collections.abc import Mapping
from datetime import timedelta
from types import MappingProxyType
from typing import Any, TypeAlias

import msgpack

Key: TypeAlias = str | bytes | int
Seconds: TypeAlias = float | timedelta
Reply: TypeAlias = tuple[int | None, str, Any, Mapping[str, Any]]  # id, status, result, extra

VERSION = 1
DEFAULT_TIMEOUT = 5.0
MAX_KEY = 4096
MAX_KEYS = 10_000
MAX_TIMEOUT = 3600.0
MAX_FRAME = 128 * 1024 * 1024  # on a larger frame, a node disconnects without a reply

_NO_EXTRA: Mapping[str, Any] = MappingProxyType({})


def key_bytes(key: object) -> bytes:
    """A key as the node sees it: text in UTF-8, an integer as its decimal text."""
    if isinstance(key, str):
        return key.encode()
    if isinstance(key, int) and type(key) is not bool:
        return b"%d" % key
    if isinstance(key, bytes):
        return key
    raise TypeError(f"a key is str, bytes or int, not {type(key).__name__}")


def keys_bytes(keys: list[Any]) -> list[bytes]:
    try:
        return list(map(str.encode, keys))  # the usual case, with no call of Python for each key
    except TypeError:
        return list(map(key_bytes, keys))


def seconds(time: Seconds) -> float:
    return time.total_seconds() if isinstance(time, timedelta) else time


def checked_timeout(timeout: Seconds) -> float:
    span = seconds(timeout)
    if not 0 < span <= MAX_TIMEOUT:
        raise ValueError(f"a timeout is above 0 and at most {MAX_TIMEOUT:g} seconds, not {span}")
    return span


def ttl_ms(ttl: Seconds) -> int:
    """A lifetime in milliseconds. Never rounds down to 0, because 0 means "do not cache"."""
    span = seconds(ttl)
    if not 0 <= span < math.inf:
        raise ValueError(f"a ttl is a finite number of seconds and not negative, not {span}")
    return max(1, round(span * 1000)) if span else 0


def pack(message: object) -> bytes:
    frame: bytes = msgpack.Packer().pack(message)
    return frame


def unpack_reply(frame: bytes) -> Reply:
    """Raises ValueError if the frame is not a reply."""
    reply = msgpack.unpackb(frame, unicode_errors="replace")
    if (
        type(reply) is not list
        or len(reply) < 3
        or type(reply[1]) is not str
        or not (type(reply[0]) is int or reply[0] is None)
    ):
        raise ValueError("not [id, status, result]")
    extra = reply[3] if len(reply) > 3 and type(reply[3]) is dict else _NO_EXTRA
    return reply[0], reply[1], reply[2], extra
