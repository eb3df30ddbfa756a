"""The C client, through ctypes."""

import ctypes
from pathlib import Path

from helpers import GROUP, TIMEOUT


def load(binary):
    library = ctypes.CDLL(str(Path(binary).parent / "libcovey.so"))
    library.covey_value_data.restype = ctypes.c_void_p
    library.covey_value_size.restype = ctypes.c_size_t
    library.covey_client_near_stats.restype = NearStats
    return library


class NearStats(ctypes.Structure):
    _fields_ = (("hits", ctypes.c_uint64), ("others", ctypes.c_uint64 * 11))


class Bytes(ctypes.Structure):
    _fields_ = (("data", ctypes.c_char_p), ("size", ctypes.c_size_t))


def bytes_of(data):
    return Bytes(data, len(data))


class CallError(Exception):
    pass


class CClient:
    def __init__(self, library, endpoints):
        self._library = library
        self._client = ctypes.c_void_p()
        self._check("open", ",".join(endpoints).encode(), ctypes.byref(self._client))
        self.set_timeout(TIMEOUT)

    def close(self):
        self._library.covey_client_close(self._client)

    def set_timeout(self, seconds):
        self._library.covey_client_set_timeout(self._client, int(seconds * 1000))

    def set_routing(self, routes):
        self._library.covey_client_set_routing(self._client, routes)

    def set_keys(self, key, server_key):
        self._check("set_keys", self._client, bytes(key), bytes(server_key))

    def set_near_cache(self, size):
        self._check("set_near_cache", self._client, ctypes.c_size_t(size))

    def hits(self):
        return self._library.covey_client_near_stats(self._client).hits

    def get(self, key):
        library, value = self._library, ctypes.c_void_p()
        self._check("get", self._client, GROUP.encode(), bytes_of(key), ctypes.byref(value))
        data = ctypes.string_at(library.covey_value_data(value), library.covey_value_size(value))
        library.covey_value_release(value)
        return data

    def is_hit(self, key):
        before = self.hits()
        self.get(key)
        return self.hits() > before

    def ping(self):
        self._check("ping", self._client)

    def set(self, key, value):
        self._write("set", bytes_of(key), bytes_of(value), ctypes.c_uint64(0))

    def delete(self, key):
        self._write("delete", ctypes.byref(bytes_of(key)), ctypes.c_size_t(1))

    def _write(self, name, *arguments):
        self._check(name, self._client, GROUP.encode(), *arguments, None)

    def _check(self, name, *arguments):
        error = ctypes.create_string_buffer(4096)  # a status, and then the message
        if getattr(self._library, f"covey_client_{name}")(*arguments, error):
            raise CallError(error.raw[ctypes.sizeof(ctypes.c_int) :].split(b"\0")[0].decode())
