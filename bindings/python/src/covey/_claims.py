"""`get_or_set`: claim the key, compute its value while the claim is renewed, and fill it.

`cached` and the Django backend come through `get_or_set` too, so it is the one place where a
computed value is looked up.

- Every caller gets a value that has been through the codec, whoever computed it.
- A token ends in a fill or a release. If neither arrives, its hold lapses.
- Once the function has returned a value that the codec takes, the cache cannot fail the call.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any, Generic

from . import _renewal
from ._base_client import BaseClient, log
from ._calls import get, read_request, result_or_upgrade, send_writes, ttl_option
from ._codecs import BYTES, Codec, V, encode
from ._errors import BadRequestError, CoveyError, OverloadedError, TimeoutError, UnavailableError
from ._protocol import Key, Seconds, key_bytes
from ._recursion import computing, refuse_recursion, task_claiming, task_is_claiming
from ._request import Request
from ._steps import Backoff, Cleanup, Compute, Steps
from ._swaps import swap_bytes

_OUTAGES = (UnavailableError, TimeoutError, OverloadedError)
_OVERLOAD_PAUSE = 0.1


def get_or_set(
    client: BaseClient,
    group: str,
    key: Key,
    compute: Callable[[], Any],
    codec: Codec[V],
    ttl: Seconds | None,
    *,
    blocks: bool,
) -> Steps[V]:
    """`blocks` says that the steps are run by a blocking call, and not by a task."""
    if not callable(compute):
        raise TypeError(
            f"get_or_set takes a function that computes the value, not {type(compute).__name__}"
        )
    options = ttl_option(ttl)
    if client._near and (copy := client._near.find(group, key)) and copy.value is not None:
        try:
            return codec.decode(copy.value)
        except Exception:
            client._near.drop(group, [key_bytes(key)])  # the claim below discards the node's too
    claim = _Claim(client, group, key_bytes(key), compute, codec, options)
    refuse_recursion(client._routes, group, claim.key)
    if blocks and task_is_claiming(group, claim.key):
        return (yield from claim.get_or_compute_uncached())
    with contextlib.nullcontext() if blocks else task_claiming(group, claim.key):
        for _ in range(2):  # again after a value that does not decode
            result = yield from claim.ask()
            if result is None:
                break
            if "token" in result:
                return (yield from claim.compute_and_fill(result))
            try:
                return codec.decode(result["value"])
            except Exception as error:
                yield from claim.discard(result["value"], error)
    return (yield from claim.compute_uncached())


def get_or_compute(
    client: BaseClient, group: str, key: Key, compute: Callable[[], Any], codec: Codec[V]
) -> Steps[V]:
    """Like `get_or_set`, but it takes no claim and keeps nothing."""
    return _Claim(client, group, key_bytes(key), compute, codec, {}).get_or_compute_uncached()


class _Claim(Generic[V]):
    def __init__(
        self,
        client: BaseClient,
        group: str,
        key: bytes,
        compute: Callable[[], Any],
        codec: Codec[V],
        ttl_option: dict[str, object],
    ) -> None:
        self.key = key
        self._client = client
        self._routes = client._routes
        self._group = group
        self._compute = compute
        self._codec = codec
        self._ttl_option = ttl_option

    def __str__(self) -> str:
        return f"the key {self.key.decode(errors='replace')!r:.200} in group {self._group}"

    def ask(self) -> Steps[dict[str, Any] | None]:
        """A value or a token. None in an outage, or if the group's source has no such key."""
        began = time.monotonic()
        was_silent = False
        while True:
            request = yield from read_request(
                self._client, "claim", self._group, self.key, **_hold_option()
            )
            try:
                yield [request]
                result: dict[str, Any] | None = result_or_upgrade(request)
            except _OUTAGES as error:
                if self._client._closed:
                    raise
                if isinstance(error, TimeoutError) and request.answered:
                    if (yield from self._has_source()):
                        raise
                    began, was_silent = time.monotonic(), False
                    continue  # another client is still computing
                # The node's `timeout` may just be late. In an outage, asking again fails at once.
                if isinstance(error, TimeoutError) and not was_silent:
                    was_silent = True
                    continue
                # An overloaded node is reachable. If all computed at once, they would stampede.
                if isinstance(error, OverloadedError) and (yield Backoff(_OVERLOAD_PAUSE, began)):
                    continue
                self._client._outage_log.begin(error)
                return None
            self._client._outage_log.end()
            if request.keep_ms and result and result.keys().isdisjoint(("token", "stale")):
                request.keep([self.key], [result["value"]])
            return result

    def compute_and_fill(self, result: dict[str, Any]) -> Steps[V]:
        token = result["token"]
        is_filled = False
        try:
            with _renewal.renewing(lambda: self._renew(token)):
                try:
                    computed = yield from self._call()
                except Exception as error:
                    value = self._stale_value_or_raise(result, error)
                else:
                    data = self._encode(computed)
                    value = self._codec.decode(data)
                    is_filled = yield from self._fill(token, data)
        except GeneratorExit:
            raise  # nothing drives the steps any more
        except BaseException:
            yield from self._release(token)
            raise
        if not is_filled:
            yield from self._release(token)
        return value

    def compute_uncached(self) -> Steps[V]:
        return self._codec.decode(self._encode((yield from self._call())))

    def get_or_compute_uncached(self) -> Steps[V]:
        try:
            data = yield from get(self._client, self._group, self.key, BYTES)
        except _OUTAGES as error:
            if self._client._closed:
                raise
            self._client._outage_log.begin(error)
        else:
            self._client._outage_log.end()
            if data is not None:
                return self._codec.decode(data)
        return (yield from self.compute_uncached())

    def discard(self, data: bytes, error: Exception) -> Steps[None]:
        """Removes a value that does not decode. A delete could void its replacement's claim."""
        try:
            yield from swap_bytes(self._client, self._group, self.key, data, None)
        except BadRequestError:
            raise error from None  # the group has a source, which would give the same again
        except CoveyError:
            pass  # the next claim shows whether it is gone
        log.warning("the value of %s does not decode, and is computed again: %r", self, error)

    def _call(self) -> Steps[Any]:
        with computing(self._routes, self._group, self.key):
            return (yield Compute(self._compute))

    def _encode(self, value: Any) -> bytes:
        try:
            return encode(self._codec, value)
        except TypeError as error:
            raise TypeError(
                f"the codec cannot encode the {type(value).__name__} computed for {self}: {error}"
            ) from error

    def _stale_value_or_raise(self, result: dict[str, Any], error: Exception) -> V:
        stale = result.get("fallback", result.get("value"))
        if stale is not None:
            with contextlib.suppress(Exception):  # it does not decode
                value = self._codec.decode(stale)
                log.warning("computing %s failed; serving its stale value", self, exc_info=error)
                return value
        raise error

    def _fill(self, token: bytes, data: bytes) -> Steps[bool]:
        """True if the node has taken the token back, whether or not it kept the value."""
        request = None
        try:
            request = self._request("fill", token, data, options=self._ttl_option)
            yield from send_writes(self._client, self._group, [self.key], [request])
            request.result_or_raise()
        except CoveyError as error:
            if isinstance(error, _OUTAGES) and not (request and request.answered):
                self._client._outage_log.begin(error)
            else:
                log.warning("the value of %s was not cached: %s", self, error)
        else:
            return True
        return False

    def _renew(self, token: bytes) -> None:
        request = self._request("renew", token, options=_hold_option())
        self._client._pool().submit([request], _renewal.HOLD)

    def _release(self, token: bytes) -> Steps[None]:
        with contextlib.suppress(CoveyError):
            yield Cleanup(self._request("release", token))

    def _has_source(self) -> Steps[bool]:
        """A slow source times a claim out too, and may do so for ever. Its group refuses swaps."""
        try:
            yield from swap_bytes(self._client, self._group, self.key, None, None)
        except CoveyError as error:
            return isinstance(error, BadRequestError)
        return False

    def _request(
        self, operation: str, *arguments: bytes, options: dict[str, object] | None = None
    ) -> Request:
        owner = self._routes.owner(self.key)
        return Request(owner, operation, self._group, self.key, *arguments, options=options)


def _hold_option() -> dict[str, object]:
    return {"hold_ms": int(_renewal.HOLD * 1000)}
