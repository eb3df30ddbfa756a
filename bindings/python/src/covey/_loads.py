"""A loader's side of the protocol: parses a request, calls the function and packs the reply."""

import asyncio
import inspect
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import msgpack

from ._codecs import Codec, V
from ._errors import BadRequestError, CoveyError, NoGroupError, TimeoutError
from ._protocol import DEFAULT_TIMEOUT, VERSION, Seconds, key_bytes, pack, ttl_ms
from ._version import __version__

log = logging.getLogger("covey.loader")


@dataclass(frozen=True)
class Loaded(Generic[V]):
    """A value, or None for "not found", with its own TTL. With 0 it is served but not cached."""

    value: V | None
    ttl: Seconds


class Source(NamedTuple):
    group: str
    function: Callable[[Any], Any]
    batch: bool
    codec: Codec[Any]


class _KeyResult(NamedTuple):
    item: bytes | list[str] | None  # as in the reply to an mget
    ttl_ms: int | None = None


class LoadHandler:
    def __init__(self, sources: Mapping[str, Source], executor: Executor, concurrency: int) -> None:
        self._sources = sources
        self._executor = executor
        self._semaphore = asyncio.Semaphore(concurrency)

    async def reply_to(self, frame: bytes) -> bytes:
        request_id = None
        try:
            request_id, operation, arguments = _read_request(frame)
            return pack([request_id, *await self._execute(operation, arguments)])
        except CoveyError as error:
            return pack([request_id, error.status, str(error)])

    async def _execute(self, operation: object, arguments: list[Any]) -> list[object]:
        if operation == b"ping":
            return ["ok", {"node": "loader", "version": __version__, "protocol": VERSION}]
        if operation not in (b"get", b"mget"):
            raise BadRequestError("a loader answers only get, mget and ping")
        group, keys, timeout = _read_arguments(arguments, many=operation == b"mget")
        source = self._sources.get(group)
        if source is None:
            raise NoGroupError(f"this loader has no function for the group {group!r}")
        try:
            key_results = await asyncio.wait_for(self._load(source, keys), timeout)
        except asyncio.TimeoutError:
            raise TimeoutError(f"the loader's function took more than {timeout:g} s") from None
        return _mget_reply(key_results) if operation == b"mget" else _get_reply(key_results[0])

    async def _load(self, source: Source, keys: list[bytes]) -> list[_KeyResult]:
        if not source.batch:
            results = await asyncio.gather(*(self._call(source, key) for key in keys))
            return [_key_result(source, result) for result in results]
        found = await self._call(source, list(keys))
        if isinstance(found, Exception):
            return [_failure(source, found)] * len(keys)
        try:
            if not isinstance(found, Mapping):
                raise TypeError(f"a batch function returns a dict, not {type(found).__name__}")
            by_key = {key_bytes(key): result for key, result in found.items()}
        except (TypeError, ValueError) as error:
            return [_failure(source, error)] * len(keys)
        return [_key_result(source, by_key.get(key)) for key in keys]

    async def _call(self, source: Source, argument: object) -> object:
        """Calls the source's function, and returns its result or the exception that it raised."""
        async with self._semaphore:
            if inspect.iscoroutinefunction(source.function):
                result = _call_catching(source.function, argument)
            else:
                loop = asyncio.get_running_loop()
                result = await loop.run_in_executor(
                    self._executor, _call_catching, source.function, argument
                )
            try:
                return await result if inspect.isawaitable(result) else result
            except Exception as error:
                return error


def _call_catching(function: Callable[[Any], Any], argument: object) -> object:
    """Returns an exception as a value, because a future cannot carry StopIteration."""
    try:
        return function(argument)
    except Exception as error:
        return error


def _key_result(source: Source, result: object) -> _KeyResult:
    if isinstance(result, Exception):
        return _failure(source, result)
    try:
        ttl = None
        if isinstance(result, Loaded):
            ttl = ttl_ms(result.ttl)
            result = result.value
        return _KeyResult(None if result is None else _encode(source, result), ttl)
    except Exception as error:
        return _failure(source, error)


def _encode(source: Source, value: object) -> bytes:
    return bytes(memoryview(source.codec.encode(value)))


def _failure(source: Source, error: Exception) -> _KeyResult:
    log.error("a load for the group %r failed", source.group, exc_info=error)
    message = f"{type(error).__name__}: {error}".removesuffix(": ")
    return _KeyResult(["source_error", message.encode(errors="replace").decode()])


def _get_reply(key_result: _KeyResult) -> list[object]:
    if isinstance(key_result.item, list):
        return [*key_result.item]
    reply: list[object] = ["not_found" if key_result.item is None else "ok", key_result.item]
    return reply if key_result.ttl_ms is None else [*reply, {"ttl_ms": key_result.ttl_ms}]


def _mget_reply(key_results: list[_KeyResult]) -> list[object]:
    reply: list[object] = ["ok", [key_result.item for key_result in key_results]]
    ttls = [key_result.ttl_ms for key_result in key_results]
    return [*reply, {"ttl_ms": ttls}] if set(ttls) - {None} else reply


def _read_request(frame: bytes) -> tuple[int, object, list[Any]]:
    try:
        # Raw, because a key that was packed as text need not be UTF-8.
        request = msgpack.unpackb(frame, raw=True)
    except ValueError:
        raise BadRequestError("the request is not msgpack") from None
    match request:
        case [int(request_id), operation, *arguments] if request_id >= 0:
            return request_id, operation, arguments
    raise BadRequestError("a request is [id, operation, arguments...]")


def _read_arguments(arguments: list[Any], *, many: bool) -> tuple[str, list[bytes], float]:
    match arguments:
        case [bytes(group), wanted, *rest] if len(rest) <= 1 and isinstance(wanted, list) == many:
            try:
                keys = [key_bytes(key) for key in (wanted if many else [wanted])]
            except TypeError as error:
                raise BadRequestError(str(error)) from None
            return group.decode(errors="replace"), keys, _read_timeout(rest)
    raise BadRequestError("a get takes a group and a key, and an mget a group and a list of keys")


def _read_timeout(options: list[Any]) -> float:
    match options:
        case [{b"timeout_ms": int(timeout_ms)}] if timeout_ms > 0:
            return timeout_ms / 1000
    return DEFAULT_TIMEOUT
