"""The methods of both clients: each builds its requests and a function that reads the replies."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from ._codecs import Codec, V
from ._errors import CoveyError, OutcomeUnknownError, error_for
from ._protocol import MAX_KEYS, Key, Seconds, key_bytes, ttl_ms
from ._request import Request
from ._routes import Routes

K = TypeVar("K", bound=Key)
T = TypeVar("T")

# The requests run concurrently. The function is called when all of them have ended.
Call: TypeAlias = tuple[list[Request], Callable[[], T]]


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
    request = Request(routes.owner(raw), "get", group, raw)

    def finish() -> V | None:
        value = request.result_or_raise()
        return None if value is None else codec.decode(value)

    return [request], finish


def get_with_meta(routes: Routes, group: str, key: Key, codec: Codec[V]) -> Call[Entry[V] | None]:
    raw = key_bytes(key)
    request = Request(routes.owner(raw), "get", group, raw, options={"meta": True})

    def finish() -> Entry[V] | None:
        meta = request.result_or_raise()
        if meta is None:
            return None
        ttl = None if meta["ttl_ms"] is None else meta["ttl_ms"] / 1000
        return Entry(codec.decode(meta["value"]), ttl, meta["stale"], meta["owner"], meta["via"])

    return [request], finish


def get_many(routes: Routes, group: str, keys: Iterable[K], codec: Codec[V]) -> Call[dict[K, V]]:
    if isinstance(keys, str | bytes):
        raise TypeError("get_many takes a list of keys; for one key, use get")
    raw_keys = {key: key_bytes(key) for key in keys}
    batches = _batch_by_owner(routes, raw_keys.values())
    requests = [Request(owner, "mget", group, batch) for owner, batch in batches]

    def finish() -> dict[K, V]:
        items: dict[bytes, Any] = {}
        for request, (_, batch) in zip(requests, batches, strict=True):
            results = [request.error] * len(batch) if request.error else request.result
            items.update(zip(batch, results, strict=True))
        return _collect_results(raw_keys, items, codec)

    return requests, finish


def _collect_results(
    raw_keys: dict[K, bytes], items: dict[bytes, Any], codec: Codec[V]
) -> dict[K, V]:
    found: dict[K, V] = {}
    failed: dict[K, CoveyError] = {}
    for key, raw in raw_keys.items():
        item = items[raw]
        if type(item) is bytes:
            found[key] = codec.decode(item)
        elif item is not None:
            failed[key] = item if isinstance(item, CoveyError) else error_for(item[0], item[1])
    if not failed:
        return found
    key, first = next(iter(failed.items()))
    error = type(first)(f"{len(failed)} of {len(raw_keys)} keys failed; {key!r:.80}: {first}")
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
    request = Request(routes.owner(raw), "set", group, raw, value, write=True, options=options)
    return _write([request])


def delete(routes: Routes, group: str, keys: Iterable[Key]) -> Call[WriteResult]:
    batches = _batch_by_owner(routes, map(key_bytes, keys))
    return _write([Request(owner, "delete", group, batch, write=True) for owner, batch in batches])


def flush(group: str) -> Call[WriteResult]:
    return _write([Request(None, "flush", group, write=True)])


def _write(requests: list[Request]) -> Call[WriteResult]:
    def finish() -> WriteResult:
        for request in requests:
            if isinstance(request.error, OutcomeUnknownError):
                raise request.error
        names = {name for request in requests for name in request.result_or_raise()["unreached"]}
        return WriteResult(sorted(names))

    return requests, finish


def query_node(operation: str) -> Call[dict[str, Any]]:
    request = Request(None, operation)
    return [request], request.result_or_raise


def cluster(routes: Routes) -> Call[dict[str, Any]]:
    requests, result_or_raise = query_node("cluster")

    def finish() -> dict[str, Any]:
        result = result_or_raise()
        routes.update_members(result)
        return result

    return requests, finish


def _batch_by_owner(routes: Routes, keys: Iterable[bytes]) -> list[tuple[str | None, list[bytes]]]:
    """Groups the distinct keys by owner, in batches that fit one request."""
    by_owner: dict[str | None, list[bytes]] = {}
    for key in dict.fromkeys(keys):
        by_owner.setdefault(routes.owner(key), []).append(key)
    return [
        (owner, batch[start : start + MAX_KEYS])
        for owner, batch in by_owner.items()
        for start in range(0, len(batch), MAX_KEYS)
    ]
