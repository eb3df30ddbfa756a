"""A network between the nodes that a test can cut, with no privileges.

A link is a connection that one node, the caller, has made to another. Two nodes have two links,
and each carries its caller's requests one way and the replies the other.
"""

import contextlib
import os
import socket
import struct
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from covey.testing import Cluster, ClusterError, Node, Port

Link = tuple[str, str]  # the caller and the node that it calls

_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_NLM_F_REQUEST = 1


class Flow(NamedTuple):
    """One direction of one link."""

    sender: str
    receiver: str
    replies: bool


class Network:
    """Puts a TCP relay at each node's listed endpoint. Make it before the cluster starts.

    A cut link is silent, as in a real partition: nothing is refused or closed, and what was sent
    meanwhile arrives after the healing. A test's own clients reach every node directly.
    `on_delay` is told how many seconds the relay took to pass on each new connection.
    """

    def __init__(self, cluster: Cluster, on_delay: Callable[[float], None] | None = None) -> None:
        self._on_delay = on_delay
        self._nodes = {node.name: node for node in cluster}
        self._ports = {name: Port() for name in self._nodes}
        self._listeners: dict[str, socket.socket] = {}
        self._changed = threading.Condition()  # guards the next three
        self._held: Counter[Flow] = Counter()
        self._resetting: Counter[Link] = Counter()
        self._open: dict[tuple[socket.socket, socket.socket], Link] = {}
        for name, node in self._nodes.items():
            node.listing.update(endpoint=self._ports[name].endpoint, bind=node.endpoint)
            self.listen(name)

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, *_: object) -> None:
        self.heal()
        for name, port in self._ports.items():
            self.refuse(name)
            port.close()

    def cut(self, sender: str, receiver: str) -> None:
        """Until `heal`, no byte passes from the one node to the other, on either link."""
        with self._changed:
            self._held.update(Flow(sender, receiver, replies) for replies in (False, True))

    def isolate(self, name: str) -> None:
        for other in self._nodes:
            self.cut(name, other)
            self.cut(other, name)

    def heal(self) -> None:
        with self._changed:
            self._held.clear()
            self._changed.notify_all()

    @contextlib.contextmanager
    def holding(self, *flows: Flow) -> Iterator[None]:
        """Silences the flows for the length of a `with`. Several may overlap."""
        with self._changed:
            self._held.update(flows)
        try:
            yield
        finally:
            with self._changed:
                self._held -= Counter(flows)
                self._changed.notify_all()

    @contextlib.contextmanager
    def resetting(self, caller: str, callee: str) -> Iterator[None]:
        """Resets the link, and each new connection that takes its place. None is refused."""
        with self._changed:
            self._resetting[caller, callee] += 1
            for ends, link in self._open.items():
                if link == (caller, callee):
                    _reset(*ends)
        try:
            yield
        finally:
            with self._changed:
                self._resetting[caller, callee] -= 1

    def refuse(self, name: str) -> None:
        """Refuses connections to a node until `listen`, as its host would once it has ended."""
        if listener := self._listeners.pop(name, None):
            _shut(listener)
            listener.close()

    def listen(self, name: str) -> None:
        if name not in self._listeners:
            self._listeners[name] = socket.create_server(("127.0.0.1", self._ports[name].number))
            _spawn(self._accept, self._listeners[name], self._nodes[name])

    def _accept(self, listener: socket.socket, node: Node) -> None:
        with contextlib.suppress(OSError):
            while True:
                _spawn(self._relay, listener.accept()[0], node, time.monotonic())

    def _relay(self, near: socket.socket, node: Node, accepted: float) -> None:
        with near, socket.socket() as far, contextlib.suppress(OSError):
            try:
                caller = self._node_behind(near)
            finally:
                if self._on_delay:
                    self._on_delay(time.monotonic() - accepted)
            far.connect(("127.0.0.1", int(node.endpoint.rpartition(":")[2])))
            with self._changed:
                if self._resetting[caller, node.name]:
                    _reset(near, far)
                    return
                self._open[near, far] = caller, node.name
            back = _spawn(self._pump, far, near, Flow(node.name, caller, replies=True))
            self._pump(near, far, Flow(caller, node.name, replies=False))
            back.join()
            with self._changed:
                del self._open[near, far]

    def _pump(self, source: socket.socket, sink: socket.socket, flow: Flow) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                data = _receive(source)
                with self._changed:
                    self._changed.wait_for(lambda: not self._held[flow])
                if not data:
                    break
                sink.sendall(data)
        _shut(sink)

    def _node_behind(self, connection: socket.socket) -> str:
        """The name of the node that holds the other end of a connection."""
        wanted = f"socket:[{_inode(connection.getpeername()[1], connection.getsockname()[1])}]"
        for node in self._nodes.values():
            with contextlib.suppress(ClusterError, OSError):  # it is not running
                if wanted in _open_files(node.pid):
                    return node.name
        raise ConnectionError("the caller has gone, or is not a node")


@contextlib.contextmanager
def closing_first_connection(node: Node) -> Iterator[str]:
    """An endpoint that hangs up once, as in a restart, and from then on leads to the node."""
    address = "127.0.0.1", int(node.endpoint.rpartition(":")[2])

    def copy(source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := _receive(source):
                sink.sendall(data)
        _shut(sink)

    def relay(near: socket.socket) -> None:
        with near, socket.create_connection(address) as far:
            back = _spawn(copy, far, near)
            copy(near, far)
            back.join()

    def accept() -> None:
        with contextlib.suppress(OSError):
            listener.accept()[0].close()
            while True:
                _spawn(relay, listener.accept()[0])

    with socket.create_server(("127.0.0.1", 0)) as listener:
        _spawn(accept)
        try:
            yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            _shut(listener)


def _inode(port: int, remote_port: int) -> int:
    """Asks for one loopback socket, as in sock_diag(7). To read the whole of /proc/net/tcp can take
    longer than a node waits for a connection."""
    address = socket.inet_aton("127.0.0.1")
    query = struct.pack("=BBxxi", socket.AF_INET, socket.IPPROTO_TCP, -1)  # in any state
    query += struct.pack("!HH16s16sIq", port, remote_port, address, address, 0, -1)  # no cookie
    header = struct.pack("=IHH8x", 16 + len(query), _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(header + query)
        reply = kernel.recv(4096)
    if struct.unpack_from("=4xH", reply) != (_SOCK_DIAG_BY_FAMILY,):
        raise ConnectionError("the caller has gone")
    return int(struct.unpack_from("=84xI", reply)[0])


def _open_files(pid: int) -> Iterator[str]:
    """The highest descriptors come first, since a new connection is likely to have one."""
    for number in reversed(os.listdir(f"/proc/{pid}/fd")):
        with contextlib.suppress(FileNotFoundError):
            yield os.readlink(f"/proc/{pid}/fd/{number}")


def _spawn(function: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _receive(connection: socket.socket) -> bytes:
    """Empty at the end, however it came: a silent link must not pass on a reset either."""
    try:
        return connection.recv(65536)
    except OSError:
        return b""


def _shut(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _reset(*connections: socket.socket) -> None:
    """What the relay has read and not passed on is lost. With no linger, closing sends an RST."""
    for connection in connections:
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        _shut(connection)
