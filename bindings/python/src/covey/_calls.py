"""Each method of the clients, as the requests to send and the way to read their replies."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from ._codecs import Codec, V
from ._errand import Errand
from ._errors import CoveyError, OutcomeUnknownError, error_for
from ._protocol import MAX_KEYS, Key, Seconds, key_bytes, ttl_ms
from ._routes import Routes

K = TypeVar("K", bound=Key)
T = TypeVar("T")

# The errands run side by side, and the function is called when all of them have ended.
Call: TypeAlias = tuple[list[Errand], Callable[[], T]]


@dataclass(frozen=True)
class Entry(Generic[V]):
    """A value, and how it was found."""

    value: V
    ttl: float | None
    """Seconds until it expires; None if it never does."""
    stale: bool
    owner: str
    via: str
    """One of "cache", "hot", "peer" and "source"."""


@dataclass(frozen=True)
class WriteResult:
    """A write that took effect."""

    unreached: list[str]
    """The nodes that missed it. They may serve the old value until 2 s after contact returns."""


def get(routes: Routes, group: str, key: Key, codec: Codec[V]) -> Call[V | None]:
    raw = key_bytes(key)
    errand = Errand(routes.owner(raw), "get", group, raw)

    def finish() -> V | None:
        value = errand.outcome()
        return None if value is None else codec.decode(value)

    return [errand], finish


def get_with_meta(routes: Routes, group: str, key: Key, codec: Codec[V]) -> Call[Entry[V] | None]:
    raw = key_bytes(key)
    errand = Errand(routes.owner(raw), "get", group, raw, options={"meta": True})

    def finish() -> Entry[V] | None:
        meta = errand.outcome()
        if meta is None:
            return None
        ttl = None if meta["ttl_ms"] is None else meta["ttl_ms"] / 1000
        return Entry(codec.decode(meta["value"]), ttl, meta["stale"], meta["owner"], meta["via"])

    return [errand], finish


def get_many(routes: Routes, group: str, keys: Iterable[K], codec: Codec[V]) -> Call[dict[K, V]]:
    if isinstance(keys, str | bytes):
        raise TypeError("get_many takes a list of keys; for one key, use get")
    asked = {key: key_bytes(key) for key in keys}
    shares = _split(routes, asked.values())
    errands = [Errand(owner, "mget", group, share) for owner, share in shares]

    def finish() -> dict[K, V]:
        items: dict[bytes, Any] = {}
        for errand, (_, share) in zip(errands, shares, strict=True):
            results = [errand.error] * len(share) if errand.error else errand.result
            items.update(zip(share, results, strict=True))
        return _sort_out(asked, items, codec)

    return errands, finish


def _sort_out(asked: dict[K, bytes], items: dict[bytes, Any], codec: Codec[V]) -> dict[K, V]:
    found: dict[K, V] = {}
    failed: dict[K, CoveyError] = {}
    for key, raw in asked.items():
        item = items[raw]
        if type(item) is bytes:
            found[key] = codec.decode(item)
        elif item is not None:
            failed[key] = item if isinstance(item, CoveyError) else error_for(item[0], item[1])
    if not failed:
        return found
    key, first = next(iter(failed.items()))
    error = type(first)(f"{len(failed)} of {len(asked)} keys failed; {key!r:.80}: {first}")
    error.found, error.failed = found, failed
    raise error


def set_(
    routes: Routes, group: str, key: Key, value: bytes, ttl: Seconds | None
) -> Call[WriteResult]:
    options: dict[str, object] = {}
    if ttl is not None:
        options["ttl_ms"] = ttl_ms(ttl)
        if not options["ttl_ms"]:
            raise ValueError("a ttl is above 0; leave it out for the group's own")
    raw = key_bytes(key)
    errand = Errand(routes.owner(raw), "set", group, raw, value, write=True, options=options)
    return _write([errand])


def delete(routes: Routes, group: str, keys: Iterable[Key]) -> Call[WriteResult]:
    shares = _split(routes, map(key_bytes, keys))
    return _write([Errand(owner, "delete", group, share, write=True) for owner, share in shares])


def flush(group: str) -> Call[WriteResult]:
    return _write([Errand(None, "flush", group, write=True)])


def _write(errands: list[Errand]) -> Call[WriteResult]:
    def finish() -> WriteResult:
        for errand in errands:
            if isinstance(errand.error, OutcomeUnknownError):
                raise errand.error
        names = {name for errand in errands for name in errand.outcome()["unreached"]}
        return WriteResult(sorted(names))

    return errands, finish


def report(operation: str) -> Call[dict[str, Any]]:
    errand = Errand(None, operation)
    return [errand], errand.outcome


def cluster(routes: Routes) -> Call[dict[str, Any]]:
    errands, outcome = report("cluster")

    def finish() -> dict[str, Any]:
        result = outcome()
        routes.learn(result)
        return result

    return errands, finish


def _split(routes: Routes, keys: Iterable[bytes]) -> list[tuple[str | None, list[bytes]]]:
    """The distinct keys by owner, in shares that fit a request."""
    owned: dict[str | None, list[bytes]] = {}
    for key in dict.fromkeys(keys):
        owned.setdefault(routes.owner(key), []).append(key)
    return [
        (owner, share[start : start + MAX_KEYS])
        for owner, share in owned.items()
        for start in range(0, len(share), MAX_KEYS)
    ]
