"""The blocking client."""

import os
import weakref
from collections.abc import Iterable
from typing import Any, Generic, overload

from . import _calls
from ._calls import Call, Entry, K, T, WriteResult
from ._codecs import BYTES, Codec, V, Value, checked_codec, value_bytes
from ._curve import KeyFile, read_credentials
from ._endpoints import DEFAULT_ENDPOINT
from ._errors import UnavailableError
from ._pool import Pool
from ._protocol import DEFAULT_TIMEOUT, Key, Seconds, checked_timeout
from ._routes import Routes


class Client:
    """A client of one cluster. Threads may share it, and it goes on working after a fork.

    It connects when it is first used. With `route`, it learns the other nodes and sends each key
    to its owner; without, it uses only `endpoints`, in order. `timeout` bounds a whole call,
    failover included, and every method takes one of its own. For a cluster with keys, `key` is
    this client's .key_secret file and `server_key` the cluster's .key file.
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
        self._routes = Routes(endpoints, route)
        self._credentials = read_credentials(key, server_key)
        self._timeout = checked_timeout(timeout)
        self._pools: dict[int, Pool] = {}  # by pid: a forked child must not use its parent's pool
        self._closed = False

    def get(self, group: str, key: Key, *, timeout: Seconds | None = None) -> bytes | None:
        """The key's value, loaded from the source if need be. None if there is no such key."""
        return self._run(_calls.get(self._routes, group, key, BYTES), timeout)

    def get_with_meta(
        self, group: str, key: Key, *, timeout: Seconds | None = None
    ) -> Entry[bytes] | None:
        """Like `get`, but also returns the value's TTL, its owner and where it was found."""
        return self._run(_calls.get_with_meta(self._routes, group, key, BYTES), timeout)

    def get_many(
        self, group: str, keys: Iterable[K], *, timeout: Seconds | None = None
    ) -> dict[K, bytes]:
        """The values of the keys that exist, in the order asked.

        If any keys fail, raises the first failure's error type, with `found` and `failed` set.
        """
        return self._run(_calls.get_many(self._routes, group, keys, BYTES), timeout)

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
        return self._run(_calls.set_(self._routes, group, key, value_bytes(value), ttl), timeout)

    def delete(self, group: str, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        """Drops the keys from every node."""
        return self._run(_calls.delete(self._routes, group, keys), timeout)

    def flush(self, group: str, *, timeout: Seconds | None = None) -> WriteResult:
        """Drops all of the group's keys from every node."""
        return self._run(_calls.flush(group), timeout)

    def stats(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        """The counters of one node: the first of the endpoints that answers."""
        return self._run(_calls.query_node("stats"), timeout)

    def cluster(self, *, timeout: Seconds | None = None) -> dict[str, Any]:
        """The members as one node sees them. The client routes by this list from now on."""
        return self._run(_calls.cluster(self._routes), timeout)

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
        self._closed = True
        if pool := self._pools.pop(os.getpid(), None):
            pool.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"covey.Client({self._routes.seeds!r})"

    def _run(self, call: Call[T], timeout: Seconds | None) -> T:
        requests, finish = call
        pool = self._pools.get(os.getpid()) or self._open_pool()
        pool.run(requests, self._timeout if timeout is None else checked_timeout(timeout))
        return finish()

    def _open_pool(self) -> Pool:
        created = Pool(self._routes, self._credentials)
        pool = self._pools.setdefault(created.pid, created)  # another thread may win the race
        if pool is created:
            weakref.finalize(self, pool.close).atexit = False
        if self._closed:
            self.close()
            raise UnavailableError("the client was closed")
        return pool


class Group(Generic[V]):
    """One group of a `Client`, with the same methods and values of the codec's type."""

    def __init__(self, client: Client, name: str, codec: Codec[V]) -> None:
        self.name = name
        self._codec = checked_codec(codec)
        self._routes = client._routes
        self._client = client

    def get(self, key: Key, *, timeout: Seconds | None = None) -> V | None:
        return self._client._run(_calls.get(self._routes, self.name, key, self._codec), timeout)

    def get_with_meta(self, key: Key, *, timeout: Seconds | None = None) -> Entry[V] | None:
        call = _calls.get_with_meta(self._routes, self.name, key, self._codec)
        return self._client._run(call, timeout)

    def get_many(self, keys: Iterable[K], *, timeout: Seconds | None = None) -> dict[K, V]:
        call = _calls.get_many(self._routes, self.name, keys, self._codec)
        return self._client._run(call, timeout)

    def set(
        self, key: Key, value: V, *, ttl: Seconds | None = None, timeout: Seconds | None = None
    ) -> WriteResult:
        return self._client.set(self.name, key, self._codec.encode(value), ttl=ttl, timeout=timeout)

    def delete(self, *keys: Key, timeout: Seconds | None = None) -> WriteResult:
        return self._client.delete(self.name, *keys, timeout=timeout)

    def flush(self, *, timeout: Seconds | None = None) -> WriteResult:
        return self._client.flush(self.name, timeout=timeout)
