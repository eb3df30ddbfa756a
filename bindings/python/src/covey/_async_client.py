"""The asyncio client. Its methods are those of `Client`, where they are described."""

import asyncio
import os
import threading
import weakref
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, Generic, TypeAlias, overload

from . import _cached, _calls, _claims, _steps, _swaps
from ._async_transport import AsyncTransport
from ._base_client import BaseClient
from ._cached import Async, AsyncDecorator, Cached, KeyFunction, P, R
from ._calls import Entry, K, WriteResult
from ._codecs import BYTES, Codec, V, Value, checked_codec
from ._errors import UnavailableError
from ._protocol import Key, Seconds, checked_timeout, key_bytes
from ._request import Request
from ._steps import Steps, T
from ._swaps import SwapResult

Computation: TypeAlias = Callable[[], Awaitable[V] | V]


class AsyncClient(BaseClient):
    """`Client` for asyncio. Concurrent calls share one connection to each node.

    It serves one event loop at a time, and reconnects in a later loop or after a fork.
    Cancelling a call does not affect the others. A cancelled write may still take effect.
    """

    _transport: AsyncTransport | None = None

    async def get(self, group: str, key: Key, *, timeout: Seconds | None = None) -> bytes | None:
        if self._near and (copy := self._near.find(group, key, timeout)):
            if _steps.is_turn_over():
                await asyncio.sleep(0)
            return copy.value
        raw = key_bytes(key)
        if not (request := _calls.get_request_now(self, group, raw)):
            return await self._run(_calls.fetch(self, group, raw), timeout)
        await self._send([request], self._timeout if timeout is None else checked_timeout(timeout))
        return _calls.fetched_value(request)

    async def get_with_meta(
        self, group: str, key: Key, *, timeout: Seconds | None = None
    ) -> Entry[bytes] | None:
        return await self._run(_calls.get_with_meta(self, group, key, BYTES), timeout)

    async def get_many(
        self, group: str, keys: Iterable[K], *, timeout: Seconds | None = None
    ) -> dict[K, bytes]:
        return await self._run(_calls.get_many(self, group, keys, BYTES), timeout)

    async def set(
        self,
        group: str,
        key: Key,
        value: Value,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> WriteResult:
        return await self._run(_calls.set_(self, group, key, value, BYTES, ttl), timeout)

    async def set_many(
        self,
        group: str,
        values: Mapping[K, Value],
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> WriteResult:
        return await self._run(_calls.set_many(self, group, values, BYTES, ttl), timeout)

    async def add(
        self,
        group: str,
        key: Key,
        value: Value,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> bool:
        return await self._run(_swaps.add(self, group, key, value, BYTES, ttl), timeout)

    async def incr(
        self,
        group: str,
        key: Key,
        delta: int = 1,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> int:
        return await self._run(_swaps.incr(self, group, key, delta, BYTES, ttl), timeout)

    async def touch(
        self, group: str, key: Key, ttl: Seconds, *, timeout: Seconds | None = None
    ) -> bool:
        return await self._run(_swaps.touch(self, group, key, ttl), timeout)

    async def swap(
        self,
        group: str,
        key: Key,
        expected: Value | None,
        value: Value | None,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> SwapResult[bytes]:
        steps = _swaps.swap(self, group, key, expected, value, BYTES, ttl)
        return await self._run(steps, timeout)

    async def get_or_set(
        self,
        group: str,
        key: Key,
        compute: "Computation[Value]",
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> bytes:
        steps = _claims.get_or_set(self, group, key, compute, BYTES, ttl, blocks=False)
        return await self._run(steps, timeout, on_any_loop=True)

    def cached(
        self,
        group: str,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> AsyncDecorator:
        return self.group(group).cached(ttl=ttl, key=key, timeout=timeout)

    async def delete(self, group: str, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        return await self._run(_calls.delete(self, group, keys), timeout)

    async def flush(self, group: str, *, timeout: Seconds | None = None) -> WriteResult:
        return await self._run(_calls.flush(self, group), timeout)

    async def stats(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        return await self._run(_calls.query_node("stats"), timeout)

    async def cluster(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        return await self._run(_calls.cluster(self), timeout)

    async def ping(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        return await self._run(_calls.query_node("ping"), timeout)

    @overload
    def group(self, name: str) -> "AsyncGroup[bytes]": ...
    @overload
    def group(self, name: str, *, codec: Codec[V]) -> "AsyncGroup[V]": ...
    def group(self, name: str, *, codec: Codec[Any] = BYTES) -> "AsyncGroup[Any]":
        return AsyncGroup(self, name, codec)

    async def close(self) -> None:
        """Closes the connections. Calls in flight fail."""
        self._close_transport()
        self._close_pool()
        if near := self._near_caches.get(os.getpid()):
            stopped = near.stop()
            await stopped.wait_async(stopped.limit)

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _run(
        self, steps: Steps[T], timeout: Seconds | None, *, on_any_loop: bool = False
    ) -> Awaitable[T]:
        limit = self._timeout if timeout is None else checked_timeout(timeout)
        return _steps.run_async(steps, self._send_on_any_loop if on_any_loop else self._send, limit)

    def _send_on_any_loop(self, requests: list[Request], timeout: float) -> Awaitable[None]:
        """A cached function is shared by all threads, and a server may give each its own loop."""
        transport = self._transport
        is_ours = transport is not None and transport.loop is asyncio.get_running_loop()
        is_main = threading.current_thread() is threading.main_thread()
        if is_ours or (is_main and not (transport and transport.loop.is_running())):
            return self._send(requests, timeout)
        return self._pool().run_async(requests, timeout)

    def _send(self, requests: list[Request], timeout: float) -> Awaitable[None]:
        transport = self._transport
        if transport is None or transport.loop is not asyncio.get_running_loop():
            if self._closed:
                raise UnavailableError("the client was closed")
            self._close_transport()
            transport = self._transport = AsyncTransport(self._routes, self._credentials)
            self._finalizer = weakref.finalize(self, transport.close_soon)
        return transport.run(requests, timeout)

    def _close_transport(self) -> None:
        transport = self._transport
        if transport is None:
            return
        on_other_loop = (
            transport.loop is not asyncio.get_running_loop() and transport.loop.is_running()
        )
        if on_other_loop and transport.pid == os.getpid():
            raise RuntimeError("this AsyncClient is in use on another event loop")
        self._transport = None
        self._finalizer.detach()
        transport.close()


class AsyncGroup(Generic[V]):
    """One group of an `AsyncClient`, with the same methods and values of the codec's type."""

    def __init__(self, client: AsyncClient, name: str, codec: Codec[V]) -> None:
        self.name = name
        self._client = client
        self._codec = checked_codec(codec)

    async def get(self, key: Key, *, timeout: Seconds | None = None) -> V | None:
        value = await self._client.get(self.name, key, timeout=timeout)
        return None if value is None else self._codec.decode(value)

    async def get_with_meta(self, key: Key, *, timeout: Seconds | None = None) -> Entry[V] | None:
        steps = _calls.get_with_meta(self._client, self.name, key, self._codec)
        return await self._client._run(steps, timeout)

    async def get_many(self, keys: Iterable[K], *, timeout: Seconds | None = None) -> dict[K, V]:
        steps = _calls.get_many(self._client, self.name, keys, self._codec)
        return await self._client._run(steps, timeout)

    async def set(
        self, key: Key, value: V, *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> WriteResult:
        steps = _calls.set_(self._client, self.name, key, value, self._codec, ttl)
        return await self._client._run(steps, timeout)

    async def set_many(
        self, values: Mapping[K, V], *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> WriteResult:
        steps = _calls.set_many(self._client, self.name, values, self._codec, ttl)
        return await self._client._run(steps, timeout)

    async def add(
        self, key: Key, value: V, *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> bool:
        steps = _swaps.add(self._client, self.name, key, value, self._codec, ttl)
        return await self._client._run(steps, timeout)

    async def incr(
        self,
        key: Key,
        delta: int = 1,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> int:
        steps = _swaps.incr(self._client, self.name, key, delta, self._codec, ttl)
        return await self._client._run(steps, timeout)

    async def touch(self, key: Key, ttl: Seconds, *, timeout: Seconds | None = None) -> bool:
        return await self._client.touch(self.name, key, ttl, timeout=timeout)

    async def swap(
        self,
        key: Key,
        expected: V | None,
        value: V | None,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> SwapResult[V]:
        steps = _swaps.swap(self._client, self.name, key, expected, value, self._codec, ttl)
        return await self._client._run(steps, timeout)

    async def get_or_set(
        self,
        key: Key,
        compute: "Computation[V]",
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> V:
        steps = _claims.get_or_set(
            self._client, self.name, key, compute, self._codec, ttl, blocks=False
        )
        return await self._client._run(steps, timeout, on_any_loop=True)

    @overload
    def cached(
        self,
        function: Callable[P, Async[R]],
        /,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> Cached[P, Async[R], Async[WriteResult]]: ...
    @overload
    def cached(
        self,
        /,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> AsyncDecorator: ...
    def cached(
        self,
        function: Any = None,
        /,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> Any:
        return _cached.cached(self, function, ttl, key, timeout)

    async def delete(self, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        return await self._client.delete(self.name, *keys, timeout=timeout)

    async def flush(self, *, timeout: Seconds | None = None) -> WriteResult:
        return await self._client.flush(self.name, timeout=timeout)

    async def _invalidate(self, key: Key, timeout: Seconds | None) -> WriteResult:
        steps = _calls.delete(self._client, self.name, [key])
        return await self._client._run(steps, timeout, on_any_loop=True)
