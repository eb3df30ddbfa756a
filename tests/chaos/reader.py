"""One application with a near cache, as a process of its own. It reads the same keys for ever.

    python -m chaos.reader python|c CLOCK_RATE NODE=ENDPOINT...

Every `REPORT_INTERVAL` it prints, in msgpack, the last near hit on each value that it was served:
a later hit is bound by every write that an earlier one is. It ends with its parent.
"""

import ctypes
import os
import sys
import time
from pathlib import Path
from typing import Protocol
from unittest import mock

import msgpack

import covey
from covey.testing import find_binary

from .groups import NEAR_KEYS
from .history import UNKNOWN_NODE, Key

REPORT_INTERVAL = 0.25
PAUSE = 0.01  # between two passes over the keys
# A reader that is cut off must spend its time on the copies that it has.
TIMEOUT = 0.1
REST_AFTER_FAILURE = 0.7
SIZE = 1 << 20


class Client(Protocol):
    def get(self, key: Key) -> bytes | None:
        """Raises CoveyError."""

    def hits(self) -> int: ...

    def lessor(self, key: Key) -> str:
        """The node whose lease covers the key's copy, if that can be told."""


class PythonClient:
    def __init__(self, endpoints: dict[str, str], clock_rate: float) -> None:
        clock = "covey._near_cache.clock_gettime"  # it times the leases
        mock.patch(clock, lambda which: time.clock_gettime(which) * clock_rate).start()
        self._names = {endpoint: name for name, endpoint in endpoints.items()}
        self._client = covey.Client(list(self._names), timeout=TIMEOUT, near_cache=SIZE)

    def get(self, key: Key) -> bytes | None:
        return self._client.get(*key)

    def hits(self) -> int:
        return self._client.near_stats()["hits"]

    def lessor(self, key: Key) -> str:
        near = self._client._near
        copy = near._copies._copies.get(key) if near else None
        return self._names[copy.lease.endpoint] if copy else UNKNOWN_NODE


class _Bytes(ctypes.Structure):
    _fields_ = ("data", ctypes.c_char_p), ("size", ctypes.c_size_t)


class _NearStats(ctypes.Structure):
    _fields_ = ("hits", ctypes.c_uint64), ("others", ctypes.c_uint64 * 11)


def c_library() -> Path:
    return Path(find_binary()).with_name("libcovey.so")


class CClient:
    _OK, _NOT_FOUND = 0, 1

    def __init__(self, endpoints: dict[str, str]) -> None:
        self._covey = library = ctypes.CDLL(str(c_library()))
        library.covey_value_data.restype = ctypes.c_void_p
        library.covey_value_size.restype = ctypes.c_size_t
        library.covey_client_near_stats.restype = _NearStats
        self._client = client = ctypes.c_void_p()
        listed = ",".join(endpoints.values()).encode()
        assert library.covey_client_open(listed, ctypes.byref(client), None) == self._OK
        library.covey_client_set_timeout(client, round(TIMEOUT * 1000))
        assert library.covey_client_set_near_cache(client, ctypes.c_size_t(SIZE), None) == self._OK

    def get(self, key: Key) -> bytes | None:
        library, value, name = self._covey, ctypes.c_void_p(), _Bytes(key.name, len(key.name))
        group = key.group.encode()
        status = library.covey_client_get(self._client, group, name, ctypes.byref(value), None)
        if status == self._NOT_FOUND:
            return None
        if status != self._OK:
            raise covey.UnavailableError(f"status {status}")
        data = ctypes.string_at(library.covey_value_data(value), library.covey_value_size(value))
        library.covey_value_release(value)
        return data

    def hits(self) -> int:
        return int(self._covey.covey_client_near_stats(self._client).hits)

    def lessor(self, key: Key) -> str:
        return UNKNOWN_NODE


def read_for_a_while(client: Client, resting: dict[Key, float]) -> None:
    last_hits: dict[tuple[Key, str, bytes | None], tuple[float, float]] = {}
    until = time.monotonic() + REPORT_INTERVAL
    while time.monotonic() < until:
        for key in NEAR_KEYS:
            hits, lessor, start = client.hits(), client.lessor(key), time.monotonic()
            if start < resting.get(key, 0):
                continue
            try:
                data = client.get(key)
            except covey.CoveyError:
                resting[key] = start + REST_AFTER_FAILURE
                continue
            if client.hits() > hits:
                last_hits[key, lessor, data] = start, time.monotonic()
        time.sleep(PAUSE)
    sys.stdout.buffer.write(msgpack.packb(list(last_hits.items())))
    sys.stdout.buffer.flush()


def main(language: str, clock_rate: str, *nodes: str) -> None:
    parent = os.getppid()
    endpoints = dict(node.split("=") for node in nodes)
    client = CClient(endpoints) if language == "c" else PythonClient(endpoints, float(clock_rate))
    resting: dict[Key, float] = {}
    while os.getppid() == parent:
        read_for_a_while(client, resting)


if __name__ == "__main__":
    main(*sys.argv[1:])
