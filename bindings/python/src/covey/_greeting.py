"""Finding out why a handshake has failed.

A node hangs up without a word on a client with the wrong server key, and often on one that differs
with it on whether to use keys at all. So does a proxy with nothing behind it. Only a second look,
at the server's ZMTP greeting, tells these apart. It is taken once a call has failed everywhere.
"""

import socket
import time

from ._curve import Credentials
from ._endpoints import resolve
from ._errand import Errand
from ._errors import DeniedError, UnavailableError

KEY_REFUSED = "it does not allow this client's key"
HANDSHAKE_FAILED = "the handshake failed"

# ZMTP's signature and major version. A server answers them with its whole greeting.
_OPENING = b"\xff\0\0\0\0\0\0\0\x01\x7f\x03"
_MECHANISM = slice(12, 32)
_PATIENCE = 1.0


def needs_explaining(errand: Errand) -> bool:
    return isinstance(errand.error, UnavailableError) and any(
        reason in (KEY_REFUSED, HANDSHAKE_FAILED) for reason in errand.tried.values()
    )


def explain(errands: list[Errand], credentials: Credentials | None) -> None:
    """Makes the error a DeniedError where keys stood in the way. It may block, briefly."""
    denials: dict[str, str | None] = {}
    for errand in filter(needs_explaining, errands):
        deadline = min(errand.deadline, time.monotonic() + _PATIENCE)
        for endpoint, reason in errand.tried.items():
            if endpoint not in denials:
                denials[endpoint] = _denial(endpoint, reason, credentials, deadline)
        if any(denials[endpoint] for endpoint in errand.tried):
            reasons = (f"{each}: {denials[each] or why}" for each, why in errand.tried.items())
            errand.error = DeniedError("; ".join(reasons))


def _denial(
    endpoint: str, reason: str, credentials: Credentials | None, deadline: float
) -> str | None:
    if reason == KEY_REFUSED and credentials:
        return f"it does not allow the public key {credentials.own.public.decode()}"
    mechanism = _ask_mechanism(endpoint, deadline) if reason == HANDSHAKE_FAILED else None
    if mechanism == b"CURVE" and credentials:
        return "it has another server key than the one that was given"
    if mechanism == b"CURVE":
        return "it needs key= and server_key=, and none were given"
    return "it uses no keys, and keys were given" if mechanism == b"NULL" and credentials else None


def _ask_mechanism(endpoint: str, deadline: float) -> bytes | None:
    try:
        family, address = _place(resolve(endpoint))
        with socket.socket(family) as connection, connection.makefile("rb") as stream:
            connection.settimeout(max(deadline - time.monotonic(), 0))
            connection.connect(address)
            connection.sendall(_OPENING)
            return (stream.read(_MECHANISM.stop) or b"")[_MECHANISM].rstrip(b"\0")
    except OSError:
        return None


def _place(endpoint: str) -> tuple[socket.AddressFamily, str | tuple[str, int]]:
    scheme, _, rest = endpoint.partition("://")
    if scheme == "ipc":
        return socket.AF_UNIX, "\0" + rest[1:] if rest.startswith("@") else rest
    host, _, port = rest.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    return family, (host.strip("[]"), int(port))
