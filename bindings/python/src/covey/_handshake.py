"""Finding out why a handshake has failed.

A node disconnects without giving a reason if the client has the wrong server key, and often if only
one side uses keys. So does a proxy with no backend. To tell these cases apart, this module connects
again and reads the server's ZMTP greeting. It does so only after a call has failed on every node.
"""

import contextlib
import socket
import time

from ._curve import Credentials
from ._endpoints import resolve
from ._errors import DeniedError, UnavailableError
from ._request import Request
from ._threads import new_waiter, start_thread, unpatched

KEY_REFUSED = "it does not allow this client's key"
HANDSHAKE_FAILED = "the handshake failed"

# ZMTP's signature and major version. A server answers them with its whole greeting.
_GREETING_PREFIX = b"\xff\0\0\0\0\0\0\0\x01\x7f\x03"
_MECHANISM = slice(12, 32)
_DIAGNOSIS_TIMEOUT = 1.0


def needs_diagnosis(request: Request) -> bool:
    return isinstance(request.error, UnavailableError) and any(
        reason in (KEY_REFUSED, HANDSHAKE_FAILED) for reason in request.tried.values()
    )


def diagnose(requests: list[Request], credentials: Credentials | None) -> None:
    """Replaces a request's error with DeniedError if keys were the cause. May block briefly."""
    denials: dict[str, str | None] = {}
    for request in filter(needs_diagnosis, requests):
        deadline = min(request.deadline, time.monotonic() + _DIAGNOSIS_TIMEOUT)
        for endpoint, reason in request.tried.items():
            if endpoint not in denials:
                denials[endpoint] = _denial_reason(endpoint, reason, credentials, deadline)
        if any(denials[endpoint] for endpoint in request.tried):
            reasons = (f"{each}: {denials[each] or why}" for each, why in request.tried.items())
            request.error = DeniedError("; ".join(reasons))


def _denial_reason(
    endpoint: str, reason: str, credentials: Credentials | None, deadline: float
) -> str | None:
    if reason == KEY_REFUSED and credentials:
        return f"it does not allow the public key {credentials.own.public.decode()}"
    mechanism = _read_mechanism(endpoint, deadline) if reason == HANDSHAKE_FAILED else None
    if mechanism == b"CURVE" and credentials:
        return "it has another server key than the one that was given"
    if mechanism == b"CURVE":
        return "it needs key= and server_key=, and none were given"
    return "it uses no keys, and keys were given" if mechanism == b"NULL" and credentials else None


def _read_mechanism(endpoint: str, deadline: float) -> bytes:
    """Asks on another thread, because a name lookup has no timeout and would block gevent's hub."""
    greeting = bytearray()
    waiter = new_waiter()

    def read() -> None:
        with contextlib.suppress(OSError):
            greeting.extend(_read_greeting(endpoint, deadline))
        waiter.wake()

    with contextlib.suppress(OSError):
        start_thread(read)
        waiter.wait(max(deadline - time.monotonic(), 0))
    return bytes(greeting[_MECHANISM]).rstrip(b"\0")


def _read_greeting(endpoint: str, deadline: float) -> bytes:
    family, address = _socket_address(resolve(endpoint))
    with unpatched(socket, "socket")(family) as raw_socket, raw_socket.makefile("rb") as stream:
        raw_socket.settimeout(max(deadline - time.monotonic(), 0))
        raw_socket.connect(address)
        raw_socket.sendall(_GREETING_PREFIX)
        return stream.read(_MECHANISM.stop) or b""


def _socket_address(endpoint: str) -> tuple[socket.AddressFamily, str | tuple[str, int]]:
    scheme, _, rest = endpoint.partition("://")
    if scheme == "ipc":
        return socket.AF_UNIX, "\0" + rest[1:] if rest.startswith("@") else rest
    host, _, port = rest.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    return family, (host.strip("[]"), int(port))
