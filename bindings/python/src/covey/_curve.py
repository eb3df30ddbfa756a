"""CURVE keys, from the certificate files that `covey keygen` writes."""

import os
import re
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

KeyFile = str | os.PathLike[str]

_Z85 = r"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}"
_LARGEST_FILE = 16 * 1024


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class Credentials:
    """What the connecting side needs."""

    own: KeyPair
    server: bytes

    def apply(self, socket: zmq.Socket[bytes]) -> None:
        socket.set(zmq.CURVE_SERVERKEY, self.server)
        socket.set(zmq.CURVE_PUBLICKEY, self.own.public)
        socket.set(zmq.CURVE_SECRETKEY, self.own.secret)


def read_credentials(key: KeyFile | None, server_key: KeyFile | None) -> Credentials | None:
    if key is None and server_key is None:
        return None
    if key is None or server_key is None:
        raise ValueError("key and server_key go together")
    return Credentials(read_pair(key), read_public(server_key))


def read_public(path: KeyFile) -> bytes:
    return _find(_read(path), "public-key", path, "`covey keygen` makes a key file")


def read_pair(path: KeyFile) -> KeyPair:
    public = read_public(path)
    secret = _find(_read(path), "secret-key", path, "give the file that ends in .key_secret")
    if zmq.curve_public(secret) != public:
        raise ValueError(f"the two keys in {path} are not a pair")
    return KeyPair(public, secret)


def read_allowed(paths: KeyFile | Iterable[KeyFile]) -> set[bytes]:
    """The public keys in these files, and in the `*.key` files of these folders."""
    given = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    return {
        read_public(file)
        for path in given
        for file in (path.glob("[!.]*.key") if os.path.isdir(path) else [path])
    }


def _read(path: KeyFile) -> str:
    name = os.fsdecode(path)
    # It may be a secret key, or a whole certificate, which an OSError would carry into logs.
    if not name.endswith((".key", ".key_secret")) and not os.path.exists(name):
        raise FileNotFoundError("there is no such key file; give its path, not what it holds")
    with open(name, encoding="ascii", errors="replace") as file:
        return file.read(_LARGEST_FILE)


def _find(text: str, name: str, path: KeyFile, advice: str) -> bytes:
    """The last such line counts, as the metadata comes first."""
    found: list[str] = re.findall(rf"""(?m)^\s*{name} *= *["']?({_Z85})["']?\s*$""", text)
    if not found or not _decodes(found[-1].encode()):
        raise ValueError(f"{path} has no valid {name}; {advice}")
    return found[-1].encode()


def _decodes(key: bytes) -> bool:
    try:
        z85.decode(key)
    except struct.error:  # five digits can spell more than 32 bits
        return False
    return True
