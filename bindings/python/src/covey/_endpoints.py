"""Endpoints: tcp://host:port, tcp://[v6]:port and ipc://path."""

import ipaddress
import re
import socket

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
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except UnicodeError as error:
        raise OSError(f"{host!r} is not a host name") from error
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if family == socket.AF_INET:
        return f"tcp://{address[0]}:{port}"
    return f"tcp://[{address[0]}]:{port}"
