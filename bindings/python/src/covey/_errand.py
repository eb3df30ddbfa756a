"""One request on its way, through as many nodes as it takes."""

import itertools
from collections.abc import Callable
from typing import Any

from ._errors import CoveyError, TooLargeError
from ._protocol import MAX_FRAME, pack

# These two are asked on the side, and nobody waits for their replies.
PROBE_ID = 0
REFRESH_ID = 1
PROBE = pack([PROBE_ID, "ping"])
REFRESH = pack([REFRESH_ID, "cluster"])

_ids = itertools.count(2)


class Errand:
    """The class holds the defaults, so that a request answered at once pays for few fields."""

    result: Any = None
    error: CoveyError | None = None
    on_done: Callable[[], None] | None = None

    # The rest belongs to the dispatcher.
    timeout: float
    deadline: float
    since: float  # when it turned to `endpoint`
    endpoint: str | None = None  # the node tried last
    tried: dict[str, str]  # each endpoint that it turned to, and what went wrong there
    redialled: tuple[str, ...] = ()
    committed = False  # a write that has been sent, and must not be sent again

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
        # from one attempt to the next, take the place of the last byte.
        self._head = pack((self.id, operation, *arguments, None))[:-1]
        if len(self._head) > MAX_FRAME - 64:
            raise TooLargeError(f"the request is larger than {MAX_FRAME >> 20} MiB")

    def frame(self, remaining: float) -> bytes:
        """The node gets a little less time, so that its own account of a timeout arrives."""
        margin = 0.1 if remaining > 1 else remaining / 10
        self._options["timeout_ms"] = max(1, int((remaining - margin) * 1000))
        return self._head + pack(self._options)

    def outcome(self) -> Any:
        if self.error:
            raise self.error
        return self.result
