"""Clients and loaders for Covey, a distributed read-through cache."""

from ._async_client import AsyncClient, AsyncGroup
from ._calls import Entry, WriteResult
from ._client import Client, Group
from ._codecs import BYTES, JSON, MSGPACK, PICKLE, TEXT, Codec
from ._errors import (
    BadRequestError,
    CoveyError,
    DeniedError,
    NoGroupError,
    OutcomeUnknownError,
    OverloadedError,
    SourceError,
    TimeoutError,
    TooLargeError,
    UnavailableError,
)
from ._loader import Loader
from ._loads import Loaded
from ._protocol import Key
from ._ring import Ring
from ._swaps import SwapResult
from ._version import __version__

__all__ = [
    "BYTES",
    "JSON",
    "MSGPACK",
    "PICKLE",
    "TEXT",
    "AsyncClient",
    "AsyncGroup",
    "BadRequestError",
    "Client",
    "Codec",
    "CoveyError",
    "DeniedError",
    "Entry",
    "Group",
    "Key",
    "Loaded",
    "Loader",
    "NoGroupError",
    "OutcomeUnknownError",
    "OverloadedError",
    "Ring",
    "SourceError",
    "SwapResult",
    "TimeoutError",
    "TooLargeError",
    "UnavailableError",
    "WriteResult",
    "__version__",
]
