"""A network between the nodes that a test can cut, with no privileges."""

import contextlib
import os
import socket
import threading
from pathlib import Path


class Network:
    """Puts a TCP relay at each node's listed endpoint. Make it before the cluster starts.

    A cut link is silent, as in a real partition: nothing is refused or closed, and what was sent
    meanwhile arrives after the healing. A test's own clients reach every node directly.
    """

    def __init__(self, cluster):
        self._cluster = cluster
        self._cut = set()
        self._changed = threading.Condition()
        self._sockets = []
        for node in cluster:
            listener = socket.create_server(("127.0.0.1", 0))
            self._sockets.append(listener)
            listed = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
            node.listing.update(endpoint=listed, bind=node.endpoint)
            _spawn(self._accept, listener, node)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.heal()
        for each in self._sockets:
            _close(each)
            each.close()

    def cut(self, sender, receiver):
        """No byte passes from the one node to the other."""
        with self._changed:
            self._cut.add((sender, receiver))

    def isolate(self, name):
        for node in self._cluster:
            self.cut(name, node.name)
            self.cut(node.name, name)

    def heal(self):
        with self._changed:
            self._cut.clear()
            self._changed.notify_all()

    def _accept(self, listener, node):
        with contextlib.suppress(OSError):
            while True:
                _spawn(self._relay, listener.accept()[0], node)

    def _relay(self, near, node):
        with near, socket.socket() as far, contextlib.suppress(OSError):
            caller = self._node_behind(near)
            far.connect(("127.0.0.1", int(node.endpoint.rpartition(":")[2])))
            back = _spawn(self._pump, far, near, (node.name, caller))
            self._pump(near, far, (caller, node.name))
            back.join()

    def _pump(self, source, sink, link):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                data = source.recv(65536)
                with self._changed:
                    self._changed.wait_for(lambda: link not in self._cut)
                if not data:
                    break
                sink.sendall(data)
        _close(sink)

    def _node_behind(self, connection):
        """The name of the node that holds the other end of a connection."""
        ports = f"{connection.getpeername()[1]:04X}", f"{connection.getsockname()[1]:04X}"
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
        wanted = {f"socket:[{row[9]}]" for row in rows if (row[1][-4:], row[2][-4:]) == ports}
        for node in self._cluster:
            if node.running and wanted & _open_files(node.pid):
                return node.name
        raise ConnectionError("the caller has gone, or is not a node")


def _open_files(pid):
    names = set()
    for path in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            names.add(os.readlink(path))
    return names


def _spawn(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _close(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
