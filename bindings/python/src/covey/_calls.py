"""The reads and the plain writes of both clients."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ._codecs import Codec, V, encode
from ._errors import BadRequestError, CoveyError, OutcomeUnknownError, error_for
from ._protocol import MAX_KEYS, Key, Seconds, key_bytes, ttl_ms
from ._request import Request
from ._routes import Routes
from ._steps import Steps

K = TypeVar("K", bound=Key)

_NEVER_MS = 2**63
# How much `set_many` has in flight, well within a node's limit on waiting writes.
_WINDOW_KEYS = 2000
_WINDOW_BYTES = 16 * 1024 * 1024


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


def get(routes: Routes, group: str, key: Key, codec: Codec[V]) -> Steps[V | None]:
    raw = key_bytes(key)
    request = Request(routes.owner(raw), "get", group, raw)
    yield [request]
    value = request.result_or_raise()
    return None if value is None else codec.decode(value)


def get_with_meta(routes: Routes, group: str, key: Key, codec: Codec[V]) -> Steps[Entry[V] | None]:
    raw = key_bytes(key)
    request = Request(routes.owner(raw), "get", group, raw, options={"meta": True})
    yield [request]
    meta = request.result_or_raise()
    if meta is None:
        return None
    ttl = None if meta["ttl_ms"] is None else meta["ttl_ms"] / 1000
    return Entry(codec.decode(meta["value"]), ttl, meta["stale"], meta["owner"], meta["via"])


def get_many(routes: Routes, group: str, keys: Iterable[K], codec: Codec[V]) -> Steps[dict[K, V]]:
    if isinstance(keys, str | bytes):
        raise TypeError("get_many takes a list of keys; for one key, use get")
    raw_keys = {key: key_bytes(key) for key in keys}
    batches = _batch_by_owner(routes, raw_keys.values())
    requests = [Request(owner, "mget", group, batch) for owner, batch in batches]
    yield requests
    items: dict[bytes, Any] = {}
    for request, (_, batch) in zip(requests, batches, strict=True):
        results = [request.error] * len(batch) if request.error else request.result
        items.update(zip(batch, results, strict=True))
    return _collect_results(raw_keys, items, codec)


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
    error = _partial_failure(failed, len(raw_keys), next(iter(failed)))
    error.found = found
    raise error


def _partial_failure(failed: dict[K, CoveyError], total: int, example: K) -> CoveyError:
    cause = failed[example]
    error = type(cause)(f"{len(failed)} of {total} keys failed; {example!r:.80}: {cause}")
    error.failed = failed
    return error


def set_(
    routes: Routes, group: str, key: Key, value: Any, codec: Codec[Any], ttl: Seconds | None
) -> Steps[WriteResult]:
    return _write([_set_request(routes, group, key_bytes(key), encode(codec, value), ttl)])


def set_many(
    routes: Routes, group: str, values: Mapping[K, Any], codec: Codec[Any], ttl: Seconds | None
) -> Steps[WriteResult]:
    if not isinstance(values, Mapping):
        raise TypeError(f"set_many takes a dict of keys and values, not {type(values).__name__}")
    # Requests in flight have no order, so of 7 and "7" only the last is sent.
    distinct = {key_bytes(key): (key, encode(codec, value)) for key, value in values.items()}
    requests = {
        key: _set_request(routes, group, raw, data, ttl) for raw, (key, data) in distinct.items()
    }
    yield from _windows((requests[key], len(data)) for key, data in distinct.values())
    if failed := {key: request.error for key, request in requests.items() if request.error}:
        unknown = (key for key, error in failed.items() if isinstance(error, OutcomeUnknownError))
        raise _partial_failure(failed, len(requests), next(unknown, next(iter(failed))))
    return _write_result(requests.values())


def _set_request(
    routes: Routes, group: str, key: bytes, value: bytes, ttl: Seconds | None
) -> Request:
    options = ttl_option(ttl)
    return Request(routes.owner(key), "set", group, key, value, write=True, options=options)


def _windows(sized_requests: Iterable[tuple[Request, int]]) -> Iterator[list[Request]]:
    window: list[Request] = []
    total = 0
    for request, size in sized_requests:
        if window and (len(window) == _WINDOW_KEYS or total + size > _WINDOW_BYTES):
            yield window
            window, total = [], 0
        window.append(request)
        total += size
    yield window


def delete(routes: Routes, group: str, keys: Iterable[Key]) -> Steps[WriteResult]:
    batches = _batch_by_owner(routes, map(key_bytes, keys))
    return _write([Request(owner, "delete", group, batch, write=True) for owner, batch in batches])


def flush(group: str) -> Steps[WriteResult]:
    return _write([Request(None, "flush", group, write=True)])


def _write(requests: list[Request]) -> Steps[WriteResult]:
    yield requests
    for request in requests:
        if isinstance(request.error, OutcomeUnknownError):
            raise request.error
    return _write_result(requests)


def _write_result(requests: Iterable[Request]) -> WriteResult:
    names = {name for request in requests for name in request.result_or_raise()["unreached"]}
    return WriteResult(sorted(names))


def query_node(operation: str) -> Steps[dict[str, Any]]:
    request = Request(None, operation)
    yield [request]
    result: dict[str, Any] = request.result_or_raise()
    return result


def cluster(routes: Routes) -> Steps[dict[str, Any]]:
    result = yield from query_node("cluster")
    routes.update_members(result)
    return result


def ttl_option(ttl: Seconds | None) -> dict[str, object]:
    """None leaves the lifetime to the node, and infinity means that the value never expires."""
    if ttl is None:
        return {}
    if isinstance(ttl, str):
        raise TypeError(f"a ttl is a number of seconds or a timedelta, not {ttl!r}")
    milliseconds = _NEVER_MS if ttl == math.inf else min(ttl_ms(ttl), _NEVER_MS)
    if not milliseconds:
        raise ValueError("a ttl is above 0; leave it out for the group's own")
    return {"ttl_ms": milliseconds}


def result_or_upgrade(request: Request) -> Any:
    """`result_or_raise` for the operations that release 0.1.0 lacks."""
    if isinstance(request.error, BadRequestError) and "there is no operation" in str(request.error):
        raise BadRequestError(
            f"the node is of release 0.1.0, which has no claims or swaps: upgrade it "
            f"({request.error})"
        )
    return request.result_or_raise()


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
