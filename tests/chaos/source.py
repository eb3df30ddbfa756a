"""The source of truth: each key has a version, and each value says which it is."""

import asyncio
import hashlib
import logging
import random
import re
import zlib

import covey
from covey.testing import Port

from .history import Key, Value, Write

LOADED = 0  # in place of the number of a set
_HEADER = re.compile(rb"v(\d+) s(\d+) ")
_SIZES = 0, 1, 20, 20, 200, 200, 200, 3000


class Source:
    """A loader. A load reads first and answers later, so that writes overtake it."""

    def __init__(self, keys: list[Key], failing_groups: set[str], seed: int) -> None:
        self.versions = dict.fromkeys(keys, 1)
        self._failing_groups = failing_groups
        self._random = random.Random(f"source {seed}")
        self._sets: list[Write] = []
        self._port = Port()
        self._loader = covey.Loader(self._port.endpoint, concurrency=10_000, grace=0)
        for group in {key.group for key in keys}:
            self._serve(group)

    def __enter__(self) -> "Source":
        logging.getLogger("covey.loader").disabled = True  # its failures are meant
        self._loader.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loader.stop()
        self._port.close()
        logging.getLogger("covey.loader").disabled = False

    def settings(self) -> dict[str, object]:
        return {"type": "zmq", "endpoint": self._port.endpoint, "batch": 64}

    def commit(self, key: Key, *, present: bool = False) -> int:
        """Changes the key, as an application does before it tells the cache."""
        version = self.versions[key] + 1
        self.versions[key] = version + (present and _is_absent(key, version))
        return self.versions[key]

    def value_to_set(self, key: Key, write: Write) -> bytes:
        self._sets.append(write)
        return _encode(key, write.versions[key], len(self._sets))

    def compute(self, key: Key) -> bytes:
        """What a client that holds the key's token makes of it now."""
        return _encode(key, self.versions[key], LOADED)

    def recognise(self, key: Key, data: bytes | None) -> Value | None:
        """None unless the source or a set has given exactly this answer for the key."""
        if data is None:
            versions = range(self.versions[key], 0, -1)
            return next((Value(each) for each in versions if _is_absent(key, each)), None)
        header = _HEADER.match(data)
        if not header:
            return None
        version, number = int(header[1]), int(header[2])
        if data != _encode(key, version, number):
            return None
        return Value(version, None if number == LOADED else self._sets[number - 1])

    def _serve(self, group: str) -> None:
        @self._loader.group(group, batch=True)
        async def load(names: list[bytes]) -> dict[bytes, bytes | None]:
            found = {name: self._read(Key(group, name)) for name in names}
            await asyncio.sleep(self._random.choices([0, 0.02, 0.3], [80, 18, 2])[0])
            if group in self._failing_groups and self._random.random() < 0.1:
                raise RuntimeError("the source fails now and then")
            return found

    def _read(self, key: Key) -> bytes | None:
        version = self.versions[key]
        return None if _is_absent(key, version) else _encode(key, version, LOADED)


def _is_absent(key: Key, version: int) -> bool:
    return (zlib.crc32(key.name) + version) % 8 == 0


def _encode(key: Key, version: int, set_number: int) -> bytes:
    """The header, and then noise that depends on it and on the key."""
    header = b"v%d s%d " % (version, set_number)
    noise = hashlib.shake_128(header + key.group.encode() + key.name)
    return header + noise.digest(8 + _SIZES[noise.digest(1)[0] % len(_SIZES)])
