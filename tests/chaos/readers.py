"""The processes that have near caches. Each act on one is recorded as it is done."""

import contextlib
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgpack
from relay import Flow, Network, _inode, _open_files

from covey.testing import Cluster

from .groups import SOURCELESS_GROUPS
from .history import History, Key, Kind, Read, Request
from .reader import TIMEOUT, c_library
from .source import Source

# Each reader's language, and the rate of the clock that times its leases.
READERS = {"slow-python": ("python", 0.99), "fast-python": ("python", 1.01), "c-client": ("c", 1)}


def reader_names() -> list[str]:
    """The C reader is left out if the program has no library beside it."""
    return [name for name in READERS if READERS[name][0] != "c" or c_library().exists()]


class ReaderError(RuntimeError):
    """A reader has ended by itself."""


class NetworkWithReaders(Network):
    """Readers follow the ring, so they too come to the nodes' listed endpoints."""

    def __init__(self, cluster: Cluster, on_delay: Callable[[float], None]) -> None:
        self.reader_pids: dict[str, int] = {}
        super().__init__(cluster, on_delay)

    def _node_behind(self, connection: socket.socket) -> str:
        wanted = f"socket:[{_inode(connection.getpeername()[1], connection.getsockname()[1])}]"
        for name, pid in self.reader_pids.copy().items():
            with contextlib.suppress(OSError):  # it has been killed
                if wanted in _open_files(pid):
                    return name
        return super()._node_behind(connection)


class Readers:
    """Any thread may act on a reader."""

    def __init__(
        self, cluster: Cluster, network: NetworkWithReaders, source: Source, history: History
    ) -> None:
        self.names = reader_names()
        self._nodes = [f"{node.name}={node.listing['endpoint']}" for node in cluster]
        self._folder: Path = cluster.directory
        self._network = network
        self._source = source
        self._history = history
        self._locks = {name: threading.Lock() for name in self.names}
        self._running: dict[str, tuple[subprocess.Popen[bytes], threading.Thread]] = {}

    def start(self) -> None:
        for name in self.names:
            self._start(name)

    def close(self) -> None:
        """Raises ReaderError."""
        with contextlib.ExitStack() as stack:
            for name in list(self._running):
                stack.callback(self._kill, name)

    def have_all_hit(self) -> bool:
        return {hit.via for hit in self._history.near_hits[-500:]} == set(self.names)

    def restart(self, name: str) -> None:
        with self._locks[name], self._history.during(Kind.READER_KILLED, name):
            self._kill(name)
            self._start(name)

    def freeze(self, name: str, seconds: float) -> None:
        with self._locks[name], self._history.during(Kind.READER_FROZEN, name):
            process, _ = self._running[name]
            process.send_signal(signal.SIGSTOP)
            time.sleep(seconds)
            process.send_signal(signal.SIGCONT)

    def cut_off(self, name: str, seconds: float) -> None:
        """The reader hears nothing, not even that a node has died."""
        flows = [Flow(name, node, replies=False) for node in self._history.nodes]
        flows += [Flow(node, name, replies=True) for node in self._history.nodes]
        with self._history.during(Kind.READER_CUT, name), self._network.holding(*flows):
            time.sleep(seconds)

    def _start(self, name: str) -> None:
        command = [sys.executable, "-m", "chaos.reader", *map(str, READERS[name]), *self._nodes]
        with (self._folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(command, bufsize=0, stdout=subprocess.PIPE, stderr=log)
        self._network.reader_pids[name] = process.pid
        listener = threading.Thread(target=self._listen, args=(name, process), daemon=True)
        listener.start()
        self._running[name] = process, listener

    def _kill(self, name: str) -> None:
        process, listener = self._running.pop(name)
        with process:
            process.kill()
            listener.join()
        if process.returncode != -signal.SIGKILL:
            raise ReaderError(f"the reader {name} ended with status {process.returncode}")

    def _listen(self, name: str, process: "subprocess.Popen[bytes]") -> None:
        for report in msgpack.Unpacker(process.stdout, use_list=False):
            for (fields, lessor, data), times in report:
                key = Key(*fields)
                start, end = (each - self._history.began for each in times)
                if data is not None or key.group not in SOURCELESS_GROUPS:
                    request = Request(lessor, "near hit", start, TIMEOUT, end, "ok", 1)
                    value = self._source.recognise(key, data)
                    self._history.near_hits.append(Read(request, key, value, name))
