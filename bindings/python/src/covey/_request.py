"""One client request, and its state across attempts on different nodes."""

import itertools
from collections.abc import Callable
from typing import Any

from ._errors import CoveyError, TooLargeError
from ._protocol import MAX_FRAME, pack

# Background requests with fixed ids: the liveness probe and the member list refresh.
# No call waits for their replies.
PROBE_ID = 0
REFRESH_ID = 1
PROBE = pack([PROBE_ID, "ping"])
REFRESH = pack([REFRESH_ID, "cluster"])

_ids = itertools.count(2)


class Request:
    """Defaults are class attributes, so a request that is answered at once sets few fields."""

    result: Any = None
    error: CoveyError | None = None
    on_done: Callable[[], None] | None = None

    # The dispatcher manages the fields below.
    timeout: float
    deadline: float
    tried_at: float  # when the attempt on `endpoint` began
    endpoint: str | None = None  # the node tried last
    tried: dict[str, str]  # each endpoint tried, and why the attempt failed
    reconnected: tuple[str, ...] = ()  # endpoints already retried on a new connection
    refusal: CoveyError | None = None  # the error to raise if no other node answers
    write_sent = False  # a write that has been sent, and must not be sent again

    def __init__(
        self,
        owner: str | None,
        operation: str,
        *arguments: object,
        write: bool = False,
        options: dict[str, object] | None = None,
    ) -> None:
        self.id = next(_ids)
        self.owner = owner
        self.operation = operation
        self.write = write
        self._options = options or {}
        # Packed here so that bad arguments raise in the caller. The options, whose timeout shrinks
        # from one attempt to the next, replace the last byte (the packed None).
        self._head = pack((self.id, operation, *arguments, None))[:-1]
        if len(self._head) > MAX_FRAME - 64:
            raise TooLargeError(f"the request is larger than {MAX_FRAME >> 20} MiB")

    def frame(self, remaining: float) -> bytes:
        """Gives the node a slightly shorter timeout, so that its timeout reply arrives in time."""
        margin = 0.1 if remaining > 1 else remaining / 10
        self._options["timeout_ms"] = max(1, int((remaining - margin) * 1000))
        return self._head + pack(self._options)

    def result_or_raise(self) -> Any:
        if self.error:
            raise self.error
        return self.result
