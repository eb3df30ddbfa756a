"""A cache backend for Django: `"BACKEND": "covey.django.CoveyCache"`.

Django makes a backend for each thread and each async context, and closes it after each request. So
a backend owns nothing. All those with the same settings share one `Client`, whose connections also
serve the async methods, on any loop.
"""

import inspect
import math
from collections.abc import Awaitable, Iterable, Mapping
from typing import Any

from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from . import _calls, _claims, _steps, _swaps
from ._client import Client
from ._codecs import BYTES, PICKLE
from ._errors import OutcomeUnknownError, TimeoutError, TooLargeError
from ._steps import Steps, T

__all__ = ["CoveyCache"]

_CLIENT_OPTIONS = list(inspect.signature(Client).parameters)[1:]
_clients: dict[str, Client] = {}


def _shared_client(location: str | Iterable[str] | None, options: dict[str, Any]) -> Client:
    settings = repr((location, sorted(options.items())))
    if client := _clients.get(settings):
        return client
    if unknown := [name for name in options if name not in _CLIENT_OPTIONS]:
        raise ImproperlyConfigured(
            f"CoveyCache has no option {unknown[0]!r}; it has group, {', '.join(_CLIENT_OPTIONS)}"
        )
    try:
        endpoints = location.replace(";", ",") if isinstance(location, str) else location
        return _clients.setdefault(settings, Client(endpoints or None, **options))
    except (OSError, TypeError, ValueError) as error:
        raise ImproperlyConfigured(f"CoveyCache: {error}") from error


class CoveyCache(BaseCache):
    """Keeps pickled values in a group with no source. Whoever can write to it is trusted."""

    def __init__(self, location: str | Iterable[str] | None, params: dict[str, Any]) -> None:
        super().__init__(params)
        options = dict(params.get("OPTIONS", {}))
        self._group = options.pop("group", "django")
        self._client = _shared_client(location, options)

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._run(self._get(key, default, version))

    async def aget(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return await self._run_async(self._get(key, default, version))

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return self._run(self._get_many(keys, version))

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        return await self._run_async(self._get_many(keys, version))

    def get_or_set(
        self,
        key: Any,
        default: Any,
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> Any:
        return self._run(self._get_or_set(key, default, timeout, version, blocks=True))

    async def aget_or_set(
        self,
        key: Any,
        default: Any,
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> Any:
        return await self._run_async(self._get_or_set(key, default, timeout, version, blocks=False))

    def set(
        self,
        key: Any,
        value: Any,
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> None:
        self._run(self._set(key, value, timeout, version))

    async def aset(
        self,
        key: Any,
        value: Any,
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> None:
        await self._run_async(self._set(key, value, timeout, version))

    def set_many(
        self,
        data: Mapping[Any, Any],
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> list[Any]:
        return self._run(self._set_many(data, timeout, version))

    async def aset_many(
        self,
        data: Mapping[Any, Any],
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> list[Any]:
        return await self._run_async(self._set_many(data, timeout, version))

    def add(
        self,
        key: Any,
        value: Any,
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> bool:
        return self._run(self._add(key, value, timeout, version))

    async def aadd(
        self,
        key: Any,
        value: Any,
        timeout: float | None = DEFAULT_TIMEOUT,
        version: int | None = None,
    ) -> bool:
        return await self._run_async(self._add(key, value, timeout, version))

    def touch(
        self, key: Any, timeout: float | None = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        return self._run(self._touch(key, timeout, version))

    async def atouch(
        self, key: Any, timeout: float | None = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        return await self._run_async(self._touch(key, timeout, version))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        return self._run(self._incr(key, delta, version))

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        return await self._run_async(self._incr(key, delta, version))

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self._run(self._delete(key, version))

    async def adelete(self, key: Any, version: int | None = None) -> bool:
        return await self._run_async(self._delete(key, version))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._run(self._delete_many(keys, version))

    async def adelete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        await self._run_async(self._delete_many(keys, version))

    def clear(self) -> None:
        self._run(_calls.flush(self._client, self._group))

    async def aclear(self) -> None:
        await self._run_async(_calls.flush(self._client, self._group))

    def near_stats(self) -> dict[str, int]:
        """As `Client.near_stats`."""
        return self._client.near_stats()

    def _run(self, steps: Steps[T]) -> T:
        return self._client._run(steps, None)

    def _run_async(self, steps: Steps[T]) -> Awaitable[T]:
        return _steps.run_async(steps, self._client._pool().run_async, self._client._timeout)

    def _ttl(self, timeout: float | None) -> float:
        """0 if the value must not be kept."""
        if timeout is DEFAULT_TIMEOUT:
            timeout = self.default_timeout
        return math.inf if timeout is None else max(timeout, 0)

    # Each operation, once for both kinds of method.

    def _get(self, key: Any, default: Any, version: int | None) -> Steps[Any]:
        key = self.make_and_validate_key(key, version)
        data = yield from _calls.get(self._client, self._group, key, BYTES)
        return default if data is None else PICKLE.decode(data)

    def _get_many(self, keys: Iterable[Any], version: int | None) -> Steps[dict[Any, Any]]:
        originals = {self.make_and_validate_key(key, version): key for key in keys}
        found = yield from _calls.get_many(self._client, self._group, originals, PICKLE)
        return {originals[key]: value for key, value in found.items()}

    def _get_or_set(
        self, key: Any, default: Any, timeout: float | None, version: int | None, *, blocks: bool
    ) -> Steps[Any]:
        key = self.make_and_validate_key(key, version)
        compute = default if callable(default) else lambda: default
        if ttl := self._ttl(timeout):
            steps = _claims.get_or_set(
                self._client, self._group, key, compute, PICKLE, ttl, blocks=blocks
            )
            return (yield from steps)
        return (yield from _claims.get_or_compute(self._client, self._group, key, compute, PICKLE))

    def _set(
        self, key: Any, value: Any, timeout: float | None, version: int | None
    ) -> Steps[object]:
        key = self.make_and_validate_key(key, version)
        if not (ttl := self._ttl(timeout)):
            return (yield from _calls.delete(self._client, self._group, [key]))
        try:
            return (yield from _calls.set_(self._client, self._group, key, value, PICKLE, ttl))
        except TooLargeError:
            yield from _calls.delete(self._client, self._group, [key])  # the old value is wrong now
            raise

    def _set_many(
        self, data: Mapping[Any, Any], timeout: float | None, version: int | None
    ) -> Steps[list[Any]]:
        """Returns the keys whose values are too large, and drops their old ones."""
        if not (ttl := self._ttl(timeout)):
            yield from self._delete_many(data, version)
            return []
        originals = {self.make_and_validate_key(key, version): key for key in data}
        values = {key: data[original] for key, original in originals.items()}
        try:
            yield from _calls.set_many(self._client, self._group, values, PICKLE, ttl)
        except TooLargeError as error:
            if {type(each) for each in error.failed.values()} != {TooLargeError}:
                raise
            yield from _calls.delete(self._client, self._group, error.failed)
            return [originals[key] for key in error.failed]
        return []

    def _add(self, key: Any, value: Any, timeout: float | None, version: int | None) -> Steps[bool]:
        key = self.make_and_validate_key(key, version)
        if ttl := self._ttl(timeout):
            return (yield from _swaps.add(self._client, self._group, key, value, PICKLE, ttl))
        return (yield from _swaps.swap_bytes(self._client, self._group, key, None, None)).swapped

    def _touch(self, key: Any, timeout: float | None, version: int | None) -> Steps[bool]:
        if not (ttl := self._ttl(timeout)):
            return self._delete(key, version)
        key = self.make_and_validate_key(key, version)
        return _swaps.touch(self._client, self._group, key, ttl)

    def _incr(self, key: Any, delta: int, version: int | None) -> Steps[int]:
        def change(old: bytes | None) -> bytes | None:
            return None if old is None else PICKLE.encode(PICKLE.decode(old) + delta)

        full_key = self.make_and_validate_key(key, version)
        _, new = yield from _swaps.update(self._client, self._group, full_key, change)
        if new is None:
            raise ValueError(f"Key '{key}' not found")
        total: int = PICKLE.decode(new)
        return total

    def _delete(self, key: Any, version: int | None) -> Steps[bool]:
        """A swap, so that only one of several callers learns that it removed the value."""
        key = self.make_and_validate_key(key, version)
        try:
            old, _ = yield from _swaps.update(self._client, self._group, key, lambda _: None)
            if old is not None:
                return True
            existed = False
        except (OutcomeUnknownError, TimeoutError):
            existed = True  # unlike a swap, a delete can be repeated and loses no race
        # An absent key may be being computed, and only a write voids that claim.
        yield from _calls.delete(self._client, self._group, [key])
        return existed

    def _delete_many(self, keys: Iterable[Any], version: int | None) -> Steps[object]:
        full_keys = [self.make_and_validate_key(key, version) for key in keys]
        return _calls.delete(self._client, self._group, full_keys)
