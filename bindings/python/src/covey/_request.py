"""One client request, and its state across attempts on different nodes."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from ._copies import Permit
from ._errors import CoveyError, OutcomeUnknownError, TooLargeError, UnavailableError
from ._protocol import MAX_FRAME, Reply, pack

# Background requests with fixed ids: the liveness probe, the member list refresh, and the greeting
# that asks a node to say goodbye when it stops, or at first only for its version. No call waits for
# their replies.
PROBE_ID = 0
REFRESH_ID = 1
GREETING_ID = 2
PROBE = pack([PROBE_ID, "ping"])
REFRESH = pack([REFRESH_ID, "cluster"])
PLAIN_GREETING = pack([GREETING_ID, "ping"])
GREETING = pack([GREETING_ID, "ping", {"goodbye": True}])

_REPEATABLE_WRITES = ("delete", "flush")

_ids = itertools.count(3)


class Request:
    """Defaults are class attributes, so a request that is answered at once sets few fields."""

    result: Any = None
    error: CoveyError | None = None
    answered = False  # it ended with a node's own reply
    at_most_once = False  # a write that must not be repeated if it may have been applied
    one_attempt = False  # it goes to one node, once
    began_at: float | None = None  # when its timeout began, if that was before it was submitted
    on_done: Callable[[], None] | None = None

    # For a read whose values a near cache would like to keep.
    permit: Permit | None = None
    keep_ms: list[Any] | None = None  # for each key, if the node of the permit's lease has answered

    # The dispatcher manages the fields below.
    abandoned = False
    timeout: float
    deadline: float
    tried_at: float  # when the attempt on `endpoint` began
    endpoint: str | None = None  # the node tried last
    tried: dict[str, str]  # each endpoint tried in this round, and why the attempt failed
    reconnected: tuple[str, ...] = ()  # endpoints already retried on a new connection
    refusal: CoveyError | None = None  # the error to raise if no other node answers
    unconfirmed = 0  # how many times a write has been sent and not refused
    retry_at: float | None = None  # when the next round of attempts begins
    last_round = ""  # why the previous round failed

    def __init__(
        self,
        owner: str | None,
        operation: str,
        *arguments: Any,
        write: bool = False,
        options: dict[str, object] | None = None,
    ) -> None:
        self.id = next(_ids)
        self.owner = owner
        self.operation = operation
        self.arguments = arguments
        self.write = write
        self.options = options
        if write:
            self.at_most_once = operation not in _REPEATABLE_WRITES
        # Packed here so that bad arguments raise in the caller. The options, whose timeout shrinks
        # from one attempt to the next, replace the last byte (the packed None).
        self._head = pack((self.id, operation, *arguments, None))[:-1]
        if len(self._head) > MAX_FRAME - 64:
            raise TooLargeError(f"the request is larger than {MAX_FRAME >> 20} MiB")

    def frame(self, remaining: float, nodes_tell_refusals: bool) -> bytes:
        """Gives the node a slightly shorter timeout, so that its timeout reply arrives in time."""
        margin = 0.1 if remaining > 1 else remaining / 10
        timeout_ms = int((remaining - margin) * 1000) or 1
        meta = self.write and nodes_tell_refusals
        lease = self.permit.number if self.permit else None
        if self.options:
            return self._head + pack({**self.options, **_options(meta, timeout_ms, lease)})
        return self._head + _packed_options(meta, timeout_ms, lease)

    def result_or_raise(self) -> Any:
        if self.error:
            raise self.error
        return self.result

    def take_result(self, reply: Reply, endpoint: str) -> bool:
        """Takes a reply that ends the request, with no error to raise and nothing to retry."""
        _, status, result, extra = reply
        if status != "ok" and status != "not_found":
            return False
        if self.operation == "mget" and _has_unavailable_item(result):
            return False
        permit = self.permit
        if permit and permit.lease.endpoint == endpoint and type(extra.get("keep_ms")) is list:
            self.keep_ms = extra["keep_ms"]
        self.result, self.answered = result, True
        return True

    def keep(self, keys: Iterable[bytes], items: Iterable[object]) -> None:
        """Gives the near cache those items of a read's result that its reply lets it keep."""
        group, permit = self.arguments[0], self.permit
        if permit and self.keep_ms and isinstance(group, str):
            for key, item, keep_ms in zip(keys, items, self.keep_ms, strict=False):
                if type(keep_ms) is int and (type(item) is bytes or item is None):
                    permit.copies.keep(permit, (group, key), item, keep_ms)

    def release_for(self, result: Any) -> "Request | None":
        """If this is a claim and the result has a token, the request that gives it back."""
        if self.operation != "claim" or type(result) is not dict or result.get("token") is None:
            return None
        return Request(self.owner, "release", *self.arguments[:2], result["token"])

    def describe_attempts(self) -> str:
        return "; ".join(f"{endpoint}: {reason}" for endpoint, reason in self.tried.items())

    def not_taken(self, attempts: str) -> CoveyError:
        message = f"no node could take the {self.operation} ({attempts})"
        return self.refusal or UnavailableError(message)

    def failure(self, error: CoveyError) -> CoveyError:
        """The error, unless this is a write that may have been applied."""
        if not self.unconfirmed:
            return error
        return OutcomeUnknownError(
            f"the {self.operation} may or may not have taken effect: {error}"
        )


def _has_unavailable_item(items: Any) -> bool:
    if type(items) is not list or list not in set(map(type, items)):
        return False
    return any(type(item) is list and item[:1] == ["unavailable"] for item in items)


def _options(meta: bool, timeout_ms: int, lease: int | None) -> dict[str, object]:
    """With `meta`, the node says if a write that failed has changed nothing."""
    options: dict[str, object] = {"timeout_ms": timeout_ms}
    if meta:
        options["meta"] = True
    if lease:
        options["lease"] = lease
    return options


@functools.lru_cache(256)
def _packed_options(meta: bool, timeout_ms: int, lease: int | None) -> bytes:
    return pack(_options(meta, timeout_ms, lease))
