"""The reads and the plain writes of both clients."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ._base_client import BaseClient
from ._codecs import BYTES, Codec, V, encode
from ._errors import BadRequestError, CoveyError, OutcomeUnknownError, error_for
from ._near_cache import NearCache
from ._protocol import MAX_KEYS, Key, Seconds, key_bytes, keys_bytes, ttl_ms
from ._request import Request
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


def get(client: BaseClient, group: str, key: Key, codec: Codec[V]) -> Steps[V | None]:
    if client._near and (copy := client._near.find(group, key)):
        value = copy.value
    else:
        value = yield from fetch(client, group, key_bytes(key))
    return None if value is None else codec.decode(value)


def fetch(client: BaseClient, group: str, key: bytes) -> Steps[bytes | None]:
    """A get that the near cache could not answer.

    A client's own `get` calls `get_request_now` and `fetched_value` itself, which is quicker.
    """
    request = yield from read_request(client, "get", group, key)
    yield [request]
    return fetched_value(request)


def read_request(
    client: BaseClient, operation: str, group: str, key: bytes, **options: object
) -> Steps[Request]:
    """The request for a read of one key, whose value a near cache would like to keep."""
    near = client._near_cache()
    if near and near.is_connecting(client._routes.owner(key)):
        yield near.connected([key])
    request = Request(client._routes.owner(key), operation, group, key, options=options)
    if near:
        near.prepare(request, 1)
    return request


def get_request_now(client: BaseClient, group: str, key: bytes) -> Request | None:
    """`read_request` for a get, or None if that would wait."""
    request = Request(client._routes.owner(key), "get", group, key)
    near = client._near_cache() if client._near_size else None
    return request if not near or near.prepare(request, 1, unless_connecting=True) else None


def fetched_value(request: Request) -> bytes | None:
    value: bytes | None = request.result_or_raise()
    if request.keep_ms:
        request.keep(request.arguments[1:], [value])
    return value


def get_with_meta(
    client: BaseClient, group: str, key: Key, codec: Codec[V]
) -> Steps[Entry[V] | None]:
    raw = key_bytes(key)
    request = Request(client._routes.owner(raw), "get", group, raw, options={"meta": True})
    yield [request]
    meta = request.result_or_raise()
    if meta is None:
        return None
    ttl = None if meta["ttl_ms"] is None else meta["ttl_ms"] / 1000
    return Entry(codec.decode(meta["value"]), ttl, meta["stale"], meta["owner"], meta["via"])


def get_many(
    client: BaseClient, group: str, keys: Iterable[K], codec: Codec[V]
) -> Steps[dict[K, V]]:
    if isinstance(keys, str | bytes):
        raise TypeError("get_many takes a list of keys; for one key, use get")
    asked = list(keys)
    raw_keys = keys_bytes(asked)
    missing = raw_keys if len(set(raw_keys)) == len(raw_keys) else list(dict.fromkeys(raw_keys))
    found: dict[bytes, Any] = {}
    near = client._near_cache()
    if near and (found := near.find_many(group, missing)):
        missing = [key for key in missing if key not in found]
    items = (yield from _fetch_many(client, near, group, missing)) if missing else []
    if len(items) < len(asked):
        found.update(zip(missing, items, strict=True))
        items = list(map(found.__getitem__, raw_keys))
    return _collect_results(asked, items, codec)


def _fetch_many(
    client: BaseClient, near: NearCache | None, group: str, keys: list[bytes]
) -> Steps[list[Any]]:
    """For each key, its item of an `mget`, or its request's error."""
    batches = _batch_by_owner(client, keys)
    if near and any(near.is_connecting(owner) for owner, _ in batches):
        yield near.connected(keys)
        batches = _batch_by_owner(client, keys)
    requests = {Request(owner, "mget", group, batch): batch for owner, batch in batches}
    if near:
        for request, batch in requests.items():
            near.prepare(request, len(batch))
    yield list(requests)
    by_key: dict[bytes, Any] = {}
    for request, batch in requests.items():
        items: list[Any] = [request.error] * len(batch) if request.error else request.result
        request.keep(batch, items)
        if batch == keys and len(items) == len(keys):  # one request has had them all, in order
            return items
        by_key.update(zip(batch, items, strict=True))
    return list(map(by_key.__getitem__, keys))


def _collect_results(keys: list[K], items: list[Any], codec: Codec[V]) -> dict[K, V]:
    if set(map(type, items)) == {bytes}:  # the usual case, with no step of Python for each key
        values = items if codec is BYTES else map(codec.decode, items)
        return dict(zip(keys, values, strict=True))
    found: dict[K, V] = {}
    failed: dict[K, CoveyError] = {}
    for key, item in zip(keys, items, strict=True):
        if type(item) is bytes:
            found[key] = codec.decode(item)
        elif item is not None:
            failed[key] = item if isinstance(item, CoveyError) else error_for(item[0], item[1])
    if not failed:
        return found
    error = _partial_failure(failed, len(set(keys)), next(iter(failed)))
    error.found = found
    raise error


def _partial_failure(failed: dict[K, CoveyError], total: int, example: K) -> CoveyError:
    cause = failed[example]
    error = type(cause)(f"{len(failed)} of {total} keys failed; {example!r:.80}: {cause}")
    error.failed = failed
    return error


def set_(
    client: BaseClient, group: str, key: Key, value: Any, codec: Codec[Any], ttl: Seconds | None
) -> Steps[WriteResult]:
    raw = key_bytes(key)
    request = _set_request(client, group, raw, encode(codec, value), ttl)
    return _write(client, group, [raw], [request])


def set_many(
    client: BaseClient, group: str, values: Mapping[K, Any], codec: Codec[Any], ttl: Seconds | None
) -> Steps[WriteResult]:
    if not isinstance(values, Mapping):
        raise TypeError(f"set_many takes a dict of keys and values, not {type(values).__name__}")
    # Requests in flight have no order, so of 7 and "7" only the last is sent.
    distinct = {key_bytes(key): (key, encode(codec, value)) for key, value in values.items()}
    requests = {
        key: _set_request(client, group, raw, data, ttl) for raw, (key, data) in distinct.items()
    }
    windows = _windows((requests[key], len(data)) for key, data in distinct.values())
    yield from send_writes(client, group, distinct, *windows)
    if failed := {key: request.error for key, request in requests.items() if request.error}:
        unknown = (key for key, error in failed.items() if isinstance(error, OutcomeUnknownError))
        raise _partial_failure(failed, len(requests), next(unknown, next(iter(failed))))
    return _write_result(requests.values())


def _set_request(
    client: BaseClient, group: str, key: bytes, value: bytes, ttl: Seconds | None
) -> Request:
    options = ttl_option(ttl)
    return Request(client._routes.owner(key), "set", group, key, value, write=True, options=options)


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


def delete(client: BaseClient, group: str, keys: Iterable[Key]) -> Steps[WriteResult]:
    distinct = dict.fromkeys(map(key_bytes, keys))
    batches = _batch_by_owner(client, distinct)
    requests = [Request(owner, "delete", group, batch, write=True) for owner, batch in batches]
    return _write(client, group, distinct, requests)


def flush(client: BaseClient, group: str) -> Steps[WriteResult]:
    return _write(client, group, None, [Request(None, "flush", group, write=True)])


def send_writes(
    client: BaseClient, group: str, keys: Collection[bytes] | None, *windows: list[Request]
) -> Steps[None]:
    """Sends each list in turn. However that ends, it drops the client's own copies of the keys.

    A recall would not do: the write may not reach the node that gave a copy. None is all keys.
    """
    try:
        yield from windows
    finally:
        if client._near:
            client._near.drop(group, keys)


def _write(
    client: BaseClient, group: str, keys: Collection[bytes] | None, requests: list[Request]
) -> Steps[WriteResult]:
    yield from send_writes(client, group, keys, requests)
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


def cluster(client: BaseClient) -> Steps[dict[str, Any]]:
    result = yield from query_node("cluster")
    client._routes.update_members(result)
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


def _batch_by_owner(
    client: BaseClient, keys: Collection[bytes]
) -> list[tuple[str | None, list[bytes]]]:
    """Groups distinct keys by owner, in batches that fit one request."""
    return [
        (owner, batch[start : start + MAX_KEYS])
        for owner, batch in client._routes.by_owner(keys).items()
        for start in range(0, len(batch), MAX_KEYS)
    ]
