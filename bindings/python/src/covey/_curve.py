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
_MAX_FILE_SIZE = 16 * 1024


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class Credentials:
    """A CURVE client's own key pair, and the server's public key."""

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
    return _find_key(_read(path), "public-key", path, "`covey keygen` makes a key file")


def read_pair(path: KeyFile) -> KeyPair:
    public = read_public(path)
    secret = _find_key(_read(path), "secret-key", path, "give the file that ends in .key_secret")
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
    # `path` may by mistake be a secret key or a certificate, which an OSError would leak to logs.
    if not name.endswith((".key", ".key_secret")) and not os.path.exists(name):
        raise FileNotFoundError("there is no such key file; give its path, not what it holds")
    with open(name, encoding="ascii", errors="replace") as file:
        return file.read(_MAX_FILE_SIZE)


def _find_key(text: str, name: str, path: KeyFile, hint: str) -> bytes:
    """Uses the last `name = key` line, because the file's metadata comes before its keys."""
    found: list[str] = re.findall(rf"""(?m)^\s*{name} *= *["']?({_Z85})["']?\s*$""", text)
    if not found or not _is_valid_z85(found[-1].encode()):
        raise ValueError(f"{path} has no valid {name}; {hint}")
    return found[-1].encode()


def _is_valid_z85(key: bytes) -> bool:
    try:
        z85.decode(key)
    except struct.error:  # five Z85 digits can overflow 32 bits
        return False
    return True
