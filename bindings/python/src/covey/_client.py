"""The blocking client."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeAlias, overload

from . import _cached, _calls, _claims, _steps, _swaps
from ._base_client import BaseClient
from ._cached import Cached, Decorator, KeyFunction, P, R
from ._calls import Entry, K, WriteResult
from ._codecs import BYTES, Codec, V, Value, checked_codec
from ._protocol import Key, Seconds, checked_timeout, key_bytes
from ._request import Request
from ._steps import Steps, T
from ._swaps import SwapResult

Computation: TypeAlias = Callable[[], V]


class Client(BaseClient):
    """A client of one cluster. Threads may share it, and it goes on working after a fork.

    It connects when it is first used. `endpoints` defaults to COVEY_ENDPOINT, or else to
    tcp://127.0.0.1:7001. With `route`, it learns the other nodes and sends each key to its owner;
    without, it uses only `endpoints`, in order. `timeout` bounds a call, failover included, and
    every method takes one of its own. For a cluster with keys, `key` is this client's .key_secret
    file and `server_key` the cluster's .key file. `near_cache` is a size, such as "32MiB", for
    copies of values that are then read with no request, in groups that have a `near_lease`.
    """

    def get(self, group: str, key: Key, *, timeout: Seconds | None = None) -> bytes | None:
        """The key's value, loaded from the source if need be. None if there is no such key."""
        if self._near and (copy := self._near.find(group, key, timeout)):
            return copy.value
        raw = key_bytes(key)
        if not (request := _calls.get_request_now(self, group, raw)):
            return self._run(_calls.fetch(self, group, raw), timeout)
        self._pool().run([request], self._timeout if timeout is None else checked_timeout(timeout))
        return _calls.fetched_value(request)

    def get_with_meta(
        self, group: str, key: Key, *, timeout: Seconds | None = None
    ) -> Entry[bytes] | None:
        """Like `get`, but also returns the value's TTL, its owner and where it was found."""
        return self._run(_calls.get_with_meta(self, group, key, BYTES), timeout)

    def get_many(
        self, group: str, keys: Iterable[K], *, timeout: Seconds | None = None
    ) -> dict[K, bytes]:
        """The values of the keys that exist, in the order asked.

        If any keys fail, raises the first failure's error type, with `found` and `failed` set.
        """
        return self._run(_calls.get_many(self, group, keys, BYTES), timeout)

    def set(
        self,
        group: str,
        key: Key,
        value: Value,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> WriteResult:
        """Puts a value in the cache, never in the source. `ttl` replaces the group's lifetime."""
        return self._run(_calls.set_(self, group, key, value, BYTES, ttl), timeout)

    def set_many(
        self,
        group: str,
        values: Mapping[K, Value],
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> WriteResult:
        """Sets the keys concurrently, and not atomically.

        If any keys fail, the error has them in `failed`. The others have been set.
        """
        return self._run(_calls.set_many(self, group, values, BYTES, ttl), timeout)

    def add(
        self,
        group: str,
        key: Key,
        value: Value,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> bool:
        """Sets the key only if it is absent, atomically. True if it was."""
        return self._run(_swaps.add(self, group, key, value, BYTES, ttl), timeout)

    def incr(
        self,
        group: str,
        key: Key,
        delta: int = 1,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> int:
        """Adds to an integer atomically, and returns the sum.

        An absent key counts as 0 and gets the lifetime `ttl`. Any other keeps its expiry.
        """
        return self._run(_swaps.incr(self, group, key, delta, BYTES, ttl), timeout)

    def touch(self, group: str, key: Key, ttl: Seconds, *, timeout: Seconds | None = None) -> bool:
        """Gives the key's value a new lifetime. False if the key is absent."""
        return self._run(_swaps.touch(self, group, key, ttl), timeout)

    def swap(
        self,
        group: str,
        key: Key,
        expected: Value | None,
        value: Value | None,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> SwapResult[bytes]:
        """Stores `value` if the key holds `expected`, atomically. None stands for an absent key.

        Without `ttl`, a value that is replaced passes its expiry on.
        """
        steps = _swaps.swap(self, group, key, expected, value, BYTES, ttl)
        return self._run(steps, timeout)

    def get_or_set(
        self,
        group: str,
        key: Key,
        compute: "Computation[Value]",
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> bytes:
        """The key's value. If it is missing, one caller in the cluster runs `compute` for all.

        The others wait for as long as that takes: `timeout` limits only a wait for a silent
        cluster. If the cluster cannot be reached, each caller runs `compute` itself.
        """
        steps = _claims.get_or_set(self, group, key, compute, BYTES, ttl, blocks=True)
        return self._run(steps, timeout)

    def cached(
        self,
        group: str,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> Decorator:
        """`Group.cached`, for a function whose results are bytes."""
        return self.group(group).cached(ttl=ttl, key=key, timeout=timeout)

    def delete(self, group: str, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        """Drops the keys from every node."""
        return self._run(_calls.delete(self, group, keys), timeout)

    def flush(self, group: str, *, timeout: Seconds | None = None) -> WriteResult:
        """Drops all of the group's keys from every node."""
        return self._run(_calls.flush(self, group), timeout)

    def stats(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        """The counters of one node: the first of the endpoints that answers."""
        return self._run(_calls.query_node("stats"), timeout)

    def cluster(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        """The members as one node sees them. The client routes by this list from now on."""
        return self._run(_calls.cluster(self), timeout)

    def ping(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        """The name, version and protocol of one node."""
        return self._run(_calls.query_node("ping"), timeout)

    @overload
    def group(self, name: str) -> "Group[bytes]": ...
    @overload
    def group(self, name: str, *, codec: Codec[V]) -> "Group[V]": ...
    def group(self, name: str, *, codec: Codec[Any] = BYTES) -> "Group[Any]":
        """A view of one group, whose values pass through `codec`."""
        return Group(self, name, codec)

    def close(self) -> None:
        """Closes the connections. Calls in flight in other threads fail."""
        self._close_pool()
        if near := self._near_caches.get(os.getpid()):
            near.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, steps: Steps[T], timeout: Seconds | None) -> T:
        limit = self._timeout if timeout is None else checked_timeout(timeout)
        return _steps.run(steps, self._send, limit)

    def _send(self, requests: list[Request], timeout: float) -> None:
        self._pool().run(requests, timeout)


class Group(Generic[V]):
    """One group of a `Client`, with the same methods and values of the codec's type."""

    def __init__(self, client: Client, name: str, codec: Codec[V]) -> None:
        self.name = name
        self._codec = checked_codec(codec)
        self._client = client

    def get(self, key: Key, *, timeout: Seconds | None = None) -> V | None:
        value = self._client.get(self.name, key, timeout=timeout)
        return None if value is None else self._codec.decode(value)

    def get_with_meta(self, key: Key, *, timeout: Seconds | None = None) -> Entry[V] | None:
        steps = _calls.get_with_meta(self._client, self.name, key, self._codec)
        return self._client._run(steps, timeout)

    def get_many(self, keys: Iterable[K], *, timeout: Seconds | None = None) -> dict[K, V]:
        steps = _calls.get_many(self._client, self.name, keys, self._codec)
        return self._client._run(steps, timeout)

    def set(
        self, key: Key, value: V, *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> WriteResult:
        steps = _calls.set_(self._client, self.name, key, value, self._codec, ttl)
        return self._client._run(steps, timeout)

    def set_many(
        self, values: Mapping[K, V], *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> WriteResult:
        steps = _calls.set_many(self._client, self.name, values, self._codec, ttl)
        return self._client._run(steps, timeout)

    def add(
        self, key: Key, value: V, *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> bool:
        steps = _swaps.add(self._client, self.name, key, value, self._codec, ttl)
        return self._client._run(steps, timeout)

    def incr(
        self,
        key: Key,
        delta: int = 1,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> int:
        steps = _swaps.incr(self._client, self.name, key, delta, self._codec, ttl)
        return self._client._run(steps, timeout)

    def touch(self, key: Key, ttl: Seconds, *, timeout: Seconds | None = None) -> bool:
        return self._client.touch(self.name, key, ttl, timeout=timeout)

    def swap(
        self,
        key: Key,
        expected: V | None,
        value: V | None,
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> SwapResult[V]:
        steps = _swaps.swap(self._client, self.name, key, expected, value, self._codec, ttl)
        return self._client._run(steps, timeout)

    def get_or_set(
        self,
        key: Key,
        compute: "Computation[V]",
        *,
        ttl: Seconds | None = None,
        timeout: Seconds | None = None,
    ) -> V:
        steps = _claims.get_or_set(
            self._client, self.name, key, compute, self._codec, ttl, blocks=True
        )
        return self._client._run(steps, timeout)

    @overload
    def cached(
        self,
        function: Callable[P, R],
        /,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> Cached[P, R, WriteResult]: ...
    @overload
    def cached(
        self,
        /,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> Decorator: ...
    def cached(
        self,
        function: Any = None,
        /,
        *,
        ttl: Seconds | None = None,
        key: KeyFunction | None = None,
        timeout: Seconds | None = None,
    ) -> Any:
        """A decorator that passes each call of a function through `get_or_set`.

        The key is made of the function's name and its arguments, or what `key` returns for them.
        The function gains `invalidate` and `cache_key`, which take the same arguments.
        """
        return _cached.cached(self, function, ttl, key, timeout)

    def delete(self, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        return self._client.delete(self.name, *keys, timeout=timeout)

    def flush(self, *, timeout: Seconds | None = None) -> WriteResult:
        return self._client.flush(self.name, timeout=timeout)

    def _invalidate(self, key: Key, timeout: Seconds | None) -> WriteResult:
        return self.delete(key, timeout=timeout)
