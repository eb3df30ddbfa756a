"""Finding the binary, holding a port, and waiting for a condition."""

import os
import shutil
import socket
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

WAIT_TIMEOUT = 30.0


def find_binary(binary: str | os.PathLike[str] | None = None) -> str:
    """The `covey` program: the argument, else `COVEY_BINARY`, else the one on `PATH`."""
    name = os.fspath(binary or os.environ.get("COVEY_BINARY") or "covey")
    path = shutil.which(name)
    if path is None:
        raise FileNotFoundError(
            f"cannot find the program {name!r}: pass binary=, set COVEY_BINARY, "
            "or put covey on PATH"
        )
    return os.path.abspath(path)


class Port:
    """Reserves a loopback port: the system assigns it to nobody else until `close`.

    A socket stays bound to it without listening. On Linux a server that sets SO_REUSEADDR, as
    ZeroMQ does, can still listen there, any number of times. Otherwise connections are refused.
    """

    def __init__(self) -> None:
        self._socket = socket.socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(("127.0.0.1", 0))
        self.number: int = self._socket.getsockname()[1]
        self.endpoint = f"tcp://127.0.0.1:{self.number}"

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> "Port":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def wait_until(condition: Callable[[], T | None], what: str, timeout: float = WAIT_TIMEOUT) -> T:
    """Returns the condition's first true result. Raises TimeoutError, naming `what`, if none."""
    deadline = time.monotonic() + timeout
    interval = 0.002
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(interval)
        interval = min(2 * interval, 0.025)
    return result
