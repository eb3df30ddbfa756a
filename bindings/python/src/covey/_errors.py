"""One exception for each status of the protocol."""

import builtins
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar


class CoveyError(Exception):
    """A request that failed. `status` is the protocol's name for the failure."""

    status: ClassVar[str]

    found: Mapping[Any, Any] = MappingProxyType({})
    """From `get_many`: the values of the keys that did not fail."""

    failed: Mapping[Any, "CoveyError"] = MappingProxyType({})
    """From `get_many`: each key that failed, with its own error."""


class BadRequestError(CoveyError):
    """The node could not accept the request, such as one with an empty key."""

    status = "bad_request"


class NoGroupError(CoveyError):
    """The node has no group of that name."""

    status = "no_group"


class TooLargeError(CoveyError):
    """A key, a value or a reply is past its limit."""

    status = "too_large"


class TimeoutError(CoveyError, builtins.TimeoutError):
    """The time ran out on a read, or on a write that had not been sent."""

    status = "timeout"


class OverloadedError(CoveyError):
    """A queue of the node is full."""

    status = "overloaded"


class SourceError(CoveyError):
    """The group's source failed to load the key."""

    status = "source_error"


class UnavailableError(CoveyError, ConnectionError):
    """No node could take the request."""

    status = "unavailable"


class DeniedError(CoveyError):
    """The client may not do this."""

    status = "denied"


class OutcomeUnknownError(CoveyError):
    """A write was sent and not confirmed: it may have taken effect on all, some or no nodes."""

    status = "unavailable"


_BY_STATUS: dict[str, type[CoveyError]] = {
    kind.status: kind
    for kind in (
        BadRequestError,
        NoGroupError,
        TooLargeError,
        TimeoutError,
        OverloadedError,
        SourceError,
        UnavailableError,
        DeniedError,
    )
}


def error_for(status: str, message: object) -> CoveyError:
    """The exception for a reply. A status from a later version counts as `unavailable`."""
    kind = _BY_STATUS.get(status)
    return kind(message) if kind else UnavailableError(f"{status}: {message}")
