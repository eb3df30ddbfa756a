"""Endpoints: tcp://host:port, tcp://[v6]:port and ipc://path."""

import ipaddress
import re
import socket
import threading
from concurrent.futures import Future
from typing import Any

DEFAULT_ENDPOINT = "tcp://127.0.0.1:7001"

_TCP = re.compile(r"tcp://(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")


def checked_endpoint(endpoint: str) -> str:
    tcp = _TCP.fullmatch(endpoint)
    if (tcp and 0 < int(tcp["port"]) < 65536) or re.fullmatch(r"ipc://.+", endpoint):
        return endpoint
    raise ValueError(f"an endpoint is tcp://host:port or ipc://path, not {endpoint!r}")


def has_host_name(endpoint: str) -> bool:
    """True if `resolve` would have to ask a name server."""
    tcp = _TCP.fullmatch(endpoint)
    if not tcp or tcp["v6"]:
        return False
    try:
        ipaddress.IPv4Address(tcp["host"])
    except ValueError:
        return True
    return False


def resolve(endpoint: str) -> str:
    """Replaces a host name by an address, preferring IPv4. It may block, and raises OSError.

    libzmq would do this on its I/O thread, blocking every other connection meanwhile.
    """
    if not has_host_name(endpoint):
        return endpoint
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    try:
        found = socket.getaddrinfo(host, int(port), type=socket.SOCK_STREAM)
    except UnicodeError as error:
        raise OSError(f"{host!r} is not a host name") from error
    for family, _, _, _, address in found:
        if family == socket.AF_INET and _has_route(address):
            return f"tcp://{address[0]}:{port}"
    family, _, _, _, address = found[0]  # those with a route come first
    if family == socket.AF_INET:
        return f"tcp://{address[0]}:{port}"
    return f"tcp://[{address[0]}]:{port}"


def _has_route(ipv4_address: tuple[Any, ...]) -> bool:
    """Connecting a datagram socket sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(ipv4_address) == 0


class Resolver:
    """Looks each name up on a thread of its own, so that a silent one holds up nothing else.

    It belongs to one process. Its threads are daemons, which an exit does not wait for.
    """

    def __init__(self) -> None:
        self._lookups: dict[str, Future[str]] = {}

    def look_up(self, endpoint: str) -> Future[str]:
        """The result of `resolve`. Callers share a lookup that is under way; none can cancel it."""
        new: Future[str] = Future()
        new.set_running_or_notify_cancel()
        lookup = self._lookups.setdefault(endpoint, new)
        if lookup is new:
            thread = threading.Thread(
                target=self._run, args=[endpoint], name="covey-lookup", daemon=True
            )
            try:
                thread.start()
            except RuntimeError as error:
                self._lookups.pop(endpoint).set_exception(OSError(str(error)))
        return lookup

    def _run(self, endpoint: str) -> None:
        try:
            address = resolve(endpoint)
        except OSError as error:
            self._lookups.pop(endpoint).set_exception(error)
        else:
            self._lookups.pop(endpoint).set_result(address)
