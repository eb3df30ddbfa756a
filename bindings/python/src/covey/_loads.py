"""A loader's side of the protocol: from a request's frame, through a function, to the reply."""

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
    """A value, or None for "not found", with its own lifetime. With 0 it is served and not kept."""

    value: V | None
    ttl: Seconds


class Source(NamedTuple):
    group: str
    function: Callable[[Any], Any]
    batch: bool
    codec: Codec[Any]


class _Answer(NamedTuple):
    item: bytes | list[str] | None  # as in the reply to an mget
    ttl_ms: int | None = None


class Loads:
    def __init__(self, sources: Mapping[str, Source], threads: Executor, concurrency: int) -> None:
        self._sources = sources
        self._threads = threads
        self._slots = asyncio.Semaphore(concurrency)

    async def reply_to(self, frame: bytes) -> bytes:
        request_id = None
        try:
            request_id, operation, arguments = _read_request(frame)
            return pack([request_id, *await self._perform(operation, arguments)])
        except CoveyError as error:
            return pack([request_id, error.status, str(error)])

    async def _perform(self, operation: object, arguments: list[Any]) -> list[object]:
        if operation == b"ping":
            return ["ok", {"node": "loader", "version": __version__, "protocol": VERSION}]
        if operation not in (b"get", b"mget"):
            raise BadRequestError("a loader answers only get, mget and ping")
        group, keys, timeout = _read_arguments(arguments, many=operation == b"mget")
        source = self._sources.get(group)
        if source is None:
            raise NoGroupError(f"this loader has no function for the group {group!r}")
        try:
            answers = await asyncio.wait_for(self._load(source, keys), timeout)
        except asyncio.TimeoutError:
            raise TimeoutError(f"the loader's function took more than {timeout:g} s") from None
        return _many(answers) if operation == b"mget" else _one(answers[0])

    async def _load(self, source: Source, keys: list[bytes]) -> list[_Answer]:
        if not source.batch:
            results = await asyncio.gather(*(self._call(source, key) for key in keys))
            return [_answer(source, result) for result in results]
        found = await self._call(source, list(keys))
        if isinstance(found, Exception):
            return [_failure(source, found)] * len(keys)
        try:
            if not isinstance(found, Mapping):
                raise TypeError(f"a batch function returns a dict, not {type(found).__name__}")
            by_key = {key_bytes(key): result for key, result in found.items()}
        except (TypeError, ValueError) as error:
            return [_failure(source, error)] * len(keys)
        return [_answer(source, by_key.get(key)) for key in keys]

    async def _call(self, source: Source, argument: object) -> object:
        """What the function returned or raised."""
        async with self._slots:
            if inspect.iscoroutinefunction(source.function):
                result = _attempt(source.function, argument)
            else:
                loop = asyncio.get_running_loop()
                result = await loop.run_in_executor(
                    self._threads, _attempt, source.function, argument
                )
            try:
                return await result if inspect.isawaitable(result) else result
            except Exception as error:
                return error


def _attempt(function: Callable[[Any], Any], argument: object) -> object:
    """Returns an exception as a value, because a future cannot carry StopIteration."""
    try:
        return function(argument)
    except Exception as error:
        return error


def _answer(source: Source, result: object) -> _Answer:
    if isinstance(result, Exception):
        return _failure(source, result)
    try:
        lifetime = None
        if isinstance(result, Loaded):
            lifetime = ttl_ms(result.ttl)
            result = result.value
        return _Answer(None if result is None else _encoded(source, result), lifetime)
    except Exception as error:
        return _failure(source, error)


def _encoded(source: Source, value: object) -> bytes:
    return bytes(memoryview(source.codec.encode(value)))


def _failure(source: Source, error: Exception) -> _Answer:
    log.error("a load for the group %r failed", source.group, exc_info=error)
    message = f"{type(error).__name__}: {error}".removesuffix(": ")
    return _Answer(["source_error", message.encode(errors="replace").decode()])


def _one(answer: _Answer) -> list[object]:
    if isinstance(answer.item, list):
        return [*answer.item]
    reply: list[object] = ["not_found" if answer.item is None else "ok", answer.item]
    return reply if answer.ttl_ms is None else [*reply, {"ttl_ms": answer.ttl_ms}]


def _many(answers: list[_Answer]) -> list[object]:
    reply: list[object] = ["ok", [answer.item for answer in answers]]
    lifetimes = [answer.ttl_ms for answer in answers]
    return [*reply, {"ttl_ms": lifetimes}] if set(lifetimes) - {None} else reply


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
        case [bytes(group), asked, *rest] if len(rest) <= 1 and isinstance(asked, list) == many:
            try:
                keys = [key_bytes(key) for key in (asked if many else [asked])]
            except TypeError as error:
                raise BadRequestError(str(error)) from None
            return group.decode(errors="replace"), keys, _read_timeout(rest)
    raise BadRequestError("a get takes a group and a key, and an mget a group and a list of keys")


def _read_timeout(options: list[Any]) -> float:
    match options:
        case [{b"timeout_ms": int(timeout_ms)}] if timeout_ms > 0:
            return timeout_ms / 1000
    return DEFAULT_TIMEOUT
