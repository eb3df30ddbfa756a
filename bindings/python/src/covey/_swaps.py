"""`swap`, and the atomic operations that are built on it.

A swap that fails returns what the key holds, so a loop needs no get. A get would not do: it can
miss a value that is being handed over. A swap whose outcome is unknown raises, and ends the loop.
"""

import contextlib
import itertools
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

from ._base_client import BaseClient
from ._calls import result_or_upgrade, send_writes, ttl_option
from ._codecs import Codec, V, encode
from ._errors import OutcomeUnknownError, TimeoutError
from ._protocol import Key, Seconds, key_bytes
from ._request import Request
from ._steps import Backoff, Steps

_MAX_BACKOFF = 0.25
_random = random.SystemRandom()  # leaves the application's seeded generator alone


@dataclass(frozen=True)
class SwapResult(Generic[V]):
    """What a swap did. It is true if the value was stored."""

    swapped: bool
    value: V | None
    """What the key holds now; None if it is absent."""
    unreached: list[str]
    """As in `WriteResult`."""

    def __bool__(self) -> bool:
        return self.swapped


def swap_bytes(
    client: BaseClient,
    group: str,
    key: Key,
    expected: bytes | None,
    value: bytes | None,
    ttl: Seconds | None = None,
) -> Steps[SwapResult[bytes]]:
    """One swap. None stands for an absent key, so a swap of None for None only reads."""
    raw = key_bytes(key)
    options = ttl_option(ttl)
    request = Request(
        client._routes.owner(raw), "swap", group, raw, expected, value, write=True, options=options
    )
    # A read may be repeated. It counts as a write all the same, so that it waits out a restart.
    request.at_most_once = expected is not None or value is not None
    yield from send_writes(client, group, [raw], [request])
    if isinstance(request.error, OutcomeUnknownError) and not request.at_most_once:
        raise TimeoutError(f"the key could not be read in time ({request.describe_attempts()})")
    result = result_or_upgrade(request)
    return SwapResult(result["swapped"], result["value"], result["unreached"])


def update(
    client: BaseClient,
    group: str,
    key: Key,
    change: Callable[[bytes | None], bytes | None],
    *,
    ttl: Seconds | None = None,
    ttl_if_new: Seconds | None = None,
) -> Steps[tuple[bytes | None, bytes | None]]:
    """Replaces the value by `change(value)` atomically, and returns the old one and the new."""
    began = time.monotonic()
    old = None  # a guess, which the first swap corrects
    for attempt in itertools.count():
        new = change(old)
        sent_at = time.monotonic()
        lifetime = ttl_if_new if old is None else ttl
        result = yield from swap_bytes(client, group, key, old, new, lifetime)
        if result.swapped:
            break
        old = result.value
        # Attempts go in pairs: after a pause `old` is out of date, so the first mostly reads.
        if attempt % 2:
            round_trip = time.monotonic() - sent_at
            window = min(round_trip * 2 ** min(attempt + 1, 20), _MAX_BACKOFF)
            if not (yield Backoff(_random.uniform(0, window), began)):
                raise _contended(key)
    return old, new


def swap(
    client: BaseClient,
    group: str,
    key: Key,
    expected: Any,
    value: Any,
    codec: Codec[V],
    ttl: Seconds | None,
) -> Steps[SwapResult[V]]:
    """The node compares bytes. If other bytes stand for the expected value, this tries those."""
    wanted, new = (None if each is None else encode(codec, each) for each in (expected, value))
    began = time.monotonic()
    old = wanted
    while True:
        result = yield from swap_bytes(client, group, key, old, new, ttl)
        old = result.value
        held = None if old is None else codec.decode(old)
        if result.swapped or not _is_same_value(codec, held, wanted):
            return SwapResult(result.swapped, held, result.unreached)
        if wanted is None and new is None:  # a read, which must leave a stored null alone
            return SwapResult(True, None, result.unreached)
        if not (yield Backoff(0, began)):
            raise _contended(key)


def _is_same_value(codec: Codec[Any], held: object, wanted: bytes | None) -> bool:
    if held is None or wanted is None:
        return held is wanted
    with contextlib.suppress(Exception):  # such as an array's `==`, which has no truth value
        # The first test is for objects that compare by identity.
        if encode(codec, held) == wanted:
            return True
        expected = codec.decode(wanted)
        return type(held) is type(expected) and bool(held == expected)
    return False


def add(
    client: BaseClient, group: str, key: Key, value: Any, codec: Codec[Any], ttl: Seconds | None
) -> Steps[bool]:
    result = yield from swap_bytes(client, group, key, None, encode(codec, value), ttl)
    return result.swapped


def touch(client: BaseClient, group: str, key: Key, ttl: Seconds) -> Steps[bool]:
    if not ttl_option(ttl):
        raise TypeError("touch needs a ttl; with math.inf the value never expires")
    old, _ = yield from update(client, group, key, lambda value: value, ttl=ttl)
    return old is not None


def incr(
    client: BaseClient, group: str, key: Key, delta: int, codec: Codec[Any], ttl: Seconds | None
) -> Steps[int]:
    if not _is_integer(delta):
        raise TypeError(f"incr adds an int, not {type(delta).__name__}")
    as_value = _integer_form(codec)
    is_text = as_value is not int
    total = 0

    def change(old: bytes | None) -> bytes:
        nonlocal total
        total = delta + (0 if old is None else _to_integer(key, codec.decode(old), is_text))
        return encode(codec, as_value(total))

    yield from update(client, group, key, change, ttl_if_new=ttl)
    return total


def _integer_form(codec: Codec[Any]) -> Callable[[int], object]:
    """A codec holds a counter as an int if it can, and else as decimal text or bytes."""
    forms: list[Callable[[int], object]] = [int, str, b"%d".__mod__]
    for form in forms:
        with contextlib.suppress(Exception):
            if codec.decode(encode(codec, form(1))) == form(1):
                return form
    raise TypeError("incr needs a codec that can hold an int, text or bytes")


def _to_integer(key: Key, value: Any, is_text: bool) -> int:
    if is_text or _is_integer(value):
        with contextlib.suppress(ValueError):
            return int(value)
    raise ValueError(f"the key {key!r:.80} holds {value!r:.80}, which is not an integer")


def _is_integer(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool)


def _contended(key: Key) -> TimeoutError:
    return TimeoutError(
        f"other clients kept changing the key {key!r:.80} until the timeout; nothing was stored"
    )
