"""Endpoints: tcp://host:port, tcp://[v6]:port and ipc://path. The tcp:// may be left out."""

import ipaddress
import os
import re
import socket
from collections.abc import Iterable
from typing import Any

from ._threads import unpatched

DEFAULT_ENDPOINT = "tcp://127.0.0.1:7001"

_TCP = re.compile(r"tcp://(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")


def with_scheme(endpoint: str) -> str:
    return endpoint if "://" in endpoint else f"tcp://{endpoint}"


def checked_endpoint(endpoint: str) -> str:
    """The endpoint in full."""
    if not isinstance(endpoint, str):
        raise TypeError(f"an endpoint is a str, not {type(endpoint).__name__}")
    full = with_scheme(endpoint)
    tcp = _TCP.fullmatch(full)
    if (tcp and 0 < int(tcp["port"]) < 65536) or re.fullmatch(r"ipc://.+", full):
        return full
    raise ValueError(f"an endpoint is host:port, tcp://host:port or ipc://path, not {endpoint!r}")


def checked_endpoints(endpoints: str | Iterable[str] | None) -> list[str]:
    """Takes a list, a string with commas, or None for $COVEY_ENDPOINT or else the default."""
    if endpoints is None:
        try:
            return checked_endpoints(os.environ.get("COVEY_ENDPOINT") or DEFAULT_ENDPOINT)
        except ValueError as error:
            raise ValueError(f"COVEY_ENDPOINT: {error}") from None
    if isinstance(endpoints, str):
        endpoints = filter(None, map(str.strip, endpoints.split(",")))
    if checked := [checked_endpoint(endpoint) for endpoint in endpoints]:
        return checked
    raise ValueError("a client needs at least one endpoint")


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
        found = unpatched(socket, "getaddrinfo")(host, int(port), type=socket.SOCK_STREAM)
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
    with unpatched(socket, "socket")(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        return not probe.connect_ex(ipv4_address)
