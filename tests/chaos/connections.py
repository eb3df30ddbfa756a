"""One bare socket to each node. Nothing is retried, and no request waits for another."""

import functools
from collections.abc import Callable
from typing import Any

import msgpack
import zmq

from .checker import LATENESS
from .history import History, Request

MOST_OPEN = 100  # for each node; more would only pile up behind a freeze

OnReply = Callable[[str, Any], None]  # takes the status and the result


class Connections:
    """For one thread. It records each request and counts its replies."""

    def __init__(self, endpoints: dict[str, str], history: History) -> None:
        self._history = history
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._sockets = {node: self._connect(endpoint) for node, endpoint in endpoints.items()}
        self._handlers: dict[int, OnReply] = {}
        self._open: dict[str, dict[int, Request]] = {node: {} for node in endpoints}

    def __enter__(self) -> "Connections":
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy(linger=0)

    def ready(self) -> list[str]:
        """The nodes that are connected and not far behind."""
        return [
            node
            for node, socket in self._sockets.items()
            if self._count_open(node) < MOST_OPEN and socket.poll(0, zmq.POLLOUT)
        ]

    def is_idle(self) -> bool:
        return not any(map(self._count_open, self._open))

    def new_request(self, node: str, operation: str, timeout: float) -> Request:
        return Request(node, operation, self._history.now(), timeout)

    def send(
        self, request: Request, arguments: list[Any], on_reply: OnReply, **options: Any
    ) -> None:
        """A request that cannot be sent, because its node has just gone, is not recorded."""
        number = len(self._history.requests)
        options["timeout_ms"] = round(request.timeout * 1000)
        frame = msgpack.packb([number, request.operation, *arguments, options])
        try:
            self._sockets[request.node].send(frame, zmq.DONTWAIT)
        except zmq.Again:
            return
        self._history.requests.append(request)
        self._handlers[number] = on_reply
        self._open[request.node][number] = request

    def receive_until(self, time: float) -> None:
        while True:
            self._history.heard_until = self._history.now()
            left = time - self._history.heard_until
            for socket, _ in self._poller.poll(max(0, round(left * 1000))):
                for frame in iter(functools.partial(_receive, socket), None):
                    self._take_reply(*msgpack.unpackb(frame))
            if left < 0.001:
                return

    def _take_reply(self, number: int, status: str, result: Any) -> None:
        request = self._history.requests[number]
        request.replies += 1
        if request.replies == 1:
            request.end, request.status = self._history.now(), status
            self._open[request.node].pop(number, None)
            self._handlers.pop(number)(status, result)

    def _count_open(self, node: str) -> int:
        """Requests that were lost with a node's process must not count for ever."""
        requests = self._open[node]
        for number, request in list(requests.items()):
            if self._history.heard_until > request.start + request.timeout + LATENESS:
                del requests[number]
        return len(requests)

    def _connect(self, endpoint: str) -> "zmq.Socket[bytes]":
        socket = self._context.socket(zmq.DEALER)
        socket.immediate = True  # nothing is kept for the node's next process
        socket.reconnect_ivl = 10
        socket.connect(endpoint)
        self._poller.register(socket, zmq.POLLIN)
        return socket


def _receive(socket: "zmq.Socket[bytes]") -> bytes | None:
    try:
        return socket.recv(zmq.DONTWAIT)
    except zmq.Again:
        return None
