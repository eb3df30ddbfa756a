"""The asyncio client. Its methods are those of `Client`, where they are described."""

import asyncio
import os
from collections.abc import Iterable
from typing import Any, Generic, overload

from . import _calls
from ._async_transport import AsyncTransport
from ._calls import Call, Entry, K, T, WriteResult
from ._codecs import BYTES, Codec, V, Value, checked_codec, value_bytes
from ._curve import KeyFile, read_credentials
from ._endpoints import DEFAULT_ENDPOINT
from ._errors import UnavailableError
from ._protocol import DEFAULT_TIMEOUT, Key, Seconds, checked_timeout
from ._routes import Routes


class AsyncClient:
    """`Client` for asyncio. Concurrent calls share one connection to each node.

    It serves one event loop at a time, and reconnects in a later loop or after a fork.
    Cancelling a call does not affect the others. A cancelled write may still take effect.
    """

    def __init__(
        self,
        endpoints: str | Iterable[str] = DEFAULT_ENDPOINT,
        *,
        timeout: Seconds = DEFAULT_TIMEOUT,
        route: bool = True,
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
    ) -> None:
        self._transport: AsyncTransport | None = None
        self._closed = False
        self._timeout = checked_timeout(timeout)
        self._routes = Routes(endpoints, route)
        self._credentials = read_credentials(key, server_key)

    async def get(self, group: str, key: Key, *, timeout: Seconds | None = None) -> bytes | None:
        return await self._run(_calls.get(self._routes, group, key, BYTES), timeout)

    async def get_with_meta(
        self, group: str, key: Key, *, timeout: Seconds | None = None
    ) -> Entry[bytes] | None:
        return await self._run(_calls.get_with_meta(self._routes, group, key, BYTES), timeout)

    async def get_many(
        self, group: str, keys: Iterable[K], *, timeout: Seconds | None = None
    ) -> dict[K, bytes]:
        return await self._run(_calls.get_many(self._routes, group, keys, BYTES), timeout)

    async def set(
        self,
        group: str,
        key: Key,
        value: Value,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> WriteResult:
        call = _calls.set_(self._routes, group, key, value_bytes(value), ttl)
        return await self._run(call, timeout)

    async def delete(self, group: str, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        return await self._run(_calls.delete(self._routes, group, keys), timeout)

    async def flush(self, group: str, *, timeout: Seconds | None = None) -> WriteResult:
        return await self._run(_calls.flush(group), timeout)

    async def stats(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        return await self._run(_calls.query_node("stats"), timeout)

    async def cluster(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        return await self._run(_calls.cluster(self._routes), timeout)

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
        self._closed = True

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"covey.AsyncClient({self._routes.seeds!r})"

    async def _run(self, call: Call[T], timeout: Seconds | None) -> T:
        requests, finish = call
        transport = self._transport
        if transport is None or transport.loop is not asyncio.get_running_loop():
            if self._closed:
                raise UnavailableError("the client was closed")
            self._close_transport()
            transport = self._transport = AsyncTransport(self._routes, self._credentials)
        await transport.run(
            requests, self._timeout if timeout is None else checked_timeout(timeout)
        )
        return finish()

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
        transport.close()


class AsyncGroup(Generic[V]):
    """One group of an `AsyncClient`, with the same methods and values of the codec's type."""

    def __init__(self, client: AsyncClient, name: str, codec: Codec[V]) -> None:
        self.name = name
        self._client = client
        self._routes = client._routes
        self._codec = checked_codec(codec)

    async def get(self, key: Key, *, timeout: Seconds | None = None) -> V | None:
        call = _calls.get(self._routes, self.name, key, self._codec)
        return await self._client._run(call, timeout)

    async def get_with_meta(self, key: Key, *, timeout: Seconds | None = None) -> Entry[V] | None:
        call = _calls.get_with_meta(self._routes, self.name, key, self._codec)
        return await self._client._run(call, timeout)

    async def get_many(self, keys: Iterable[K], *, timeout: Seconds | None = None) -> dict[K, V]:
        call = _calls.get_many(self._routes, self.name, keys, self._codec)
        return await self._client._run(call, timeout)

    async def set(
        self, key: Key, value: V, *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> WriteResult:
        encoded = self._codec.encode(value)
        return await self._client.set(self.name, key, encoded, ttl=ttl, timeout=timeout)

    async def delete(self, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        return await self._client.delete(self.name, *keys, timeout=timeout)

    async def flush(self, *, timeout: Seconds | None = None) -> WriteResult:
        return await self._client.flush(self.name, timeout=timeout)
