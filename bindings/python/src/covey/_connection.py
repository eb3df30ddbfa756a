"""A DEALER to one endpoint, with a socket monitor that reports its connection events."""

import functools
import itertools
import os
import sys
import time
from collections.abc import Iterator
from typing import Protocol, cast

import zmq

from ._curve import Credentials
from ._handshake import HANDSHAKE_FAILED, KEY_REFUSED
from ._protocol import Reply, unpack_reply
from ._request import Request

# How long `receive_result` blocks. Other threads cannot use the client meanwhile. A time below the
# kernel's tick (often 4 ms) has each call set the hardware timer, which costs a tenth in a VM.
FAST_REPLY_TIMEOUT = 0.005

_EVENTS = zmq.EVENTS
_NOWAIT = int(zmq.DONTWAIT)
_READABLE = int(zmq.POLLIN)
_NEVER_MS = 1_000_000_000
_monitor_ids = itertools.count()

_FAILURES: dict[int, str] = {
    zmq.EVENT_CONNECT_RETRIED: "cannot connect",
    zmq.EVENT_DISCONNECTED: "the connection was closed",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: HANDSHAKE_FAILED,
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: HANDSHAKE_FAILED,
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: KEY_REFUSED,
}


class Listener(Protocol):
    """A dispatcher, as its transport and its connections see it."""

    def connection_made(self, endpoint: str, now: float) -> None: ...

    def reply_received(self, endpoint: str, reply: Reply, now: float) -> None: ...

    def connection_lost(self, endpoint: str, reason: str, now: float, *, was_up: bool) -> None: ...

    def close(self, reason: str) -> None: ...


@functools.cache
def _context(_pid: int) -> zmq.Context[zmq.Socket[bytes]]:
    """One context per process. It is never terminated, so closing a client never blocks."""
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, 65535)
    context.setsockopt(zmq.LINGER, 0)
    return context


class Connection:
    """One connection, used by one thread at a time. It never reconnects once it has ended."""

    def __init__(self, endpoint: str, address: str, credentials: Credentials | None) -> None:
        """Starts connecting to `address`, the resolved form of `endpoint`. Raises OSError."""
        self.endpoint = endpoint
        self.up = False
        self.may_have_events = True  # the monitor is read only when this is set
        self._unread: bytes | None = None  # received, and left for `dispatch`
        opened = []
        try:
            context = _context(os.getpid())
            self.socket = context.socket(zmq.DEALER)
            opened.append(self.socket)
            self.monitor = context.socket(zmq.PAIR)
            opened.append(self.monitor)
            if credentials:
                credentials.apply(self.socket)
            self._connect(address)
            # Not by `fileno`, which imports a module and so fails while the interpreter exits.
            self.descriptor = cast(int, self.socket.get(zmq.FD))
            self.monitor_descriptor = cast(int, self.monitor.get(zmq.FD))
        except zmq.ZMQError as error:
            for socket in opened:
                socket.close()
            raise OSError(error.strerror) from error

    def _connect(self, address: str) -> None:
        for option, value in (
            # Reconnecting would deliver old requests late, and its events could fill the monitor
            # of an idle connection, which stalls libzmq. Turning reconnection off outright, or
            # setting IMMEDIATE, would discard the replies that came just before a disconnect.
            (zmq.RECONNECT_IVL, _NEVER_MS),
            (zmq.SNDHWM, 0),
            (zmq.RCVHWM, 0),
            (zmq.RCVTIMEO, int(FAST_REPLY_TIMEOUT * 1000)),
            (zmq.TCP_KEEPALIVE, 1),
            (zmq.TCP_KEEPALIVE_IDLE, 60),
            (zmq.IPV6, address.startswith("tcp://[")),
        ):
            self.socket.set(option, value)
        events = f"inproc://monitor-{next(_monitor_ids)}"
        self.socket.monitor(events, sum(_FAILURES) | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self.monitor.connect(events)
        self.socket.connect(address)

    def close(self) -> None:
        # Close the monitor last: libzmq blocks on an event that has nobody to receive it.
        self.socket.monitor(None, 0)
        self.socket.close()
        self.monitor.close()

    def is_up(self, check_closed: bool) -> bool:
        if check_closed and _is_readable(self.monitor):
            self.may_have_events = True
            return False
        return self.up

    def send(self, frame: bytes) -> None:
        try:
            self.socket.send(frame, _NOWAIT)
        except zmq.Again:
            # The send queue is unbounded, so this means a disconnect. The monitor will report it.
            return

    def receive_result(self, request: Request) -> bool:
        """Blocks briefly in recv, which costs far less than a poll. True if the result came."""
        if self._unread is not None:
            return False
        try:
            self._unread = self.socket.recv()
            reply = unpack_reply(self._unread)
        except (zmq.Again, ValueError):
            return False
        if reply[0] != request.id or not request.take_result(reply, self.endpoint):
            return False
        self._unread = None
        return True

    def dispatch(self, dispatcher: Listener) -> None:
        """Passes pending events and replies to the dispatcher, which may close this connection."""
        failure = self._dispatch_events(dispatcher) if self.may_have_events else None
        # Read replies after events, so that no reply that came before a disconnect is missed.
        for frame in self._drain():
            try:
                reply = unpack_reply(frame)
            except ValueError:
                failure, self.up = "it does not speak Covey's protocol", False
                break
            dispatcher.reply_received(self.endpoint, reply, time.monotonic())
            if self.socket.closed:
                return
        if failure:
            dispatcher.connection_lost(self.endpoint, failure, time.monotonic(), was_up=self.up)

    def _drain(self) -> Iterator[bytes]:
        if self._unread is not None:
            frame, self._unread = self._unread, None
            yield frame
        # Asking first is cheaper than a receive that fails, but not for each frame of a long run.
        for _ in range(3):
            if not _is_readable(self.socket):
                return
            yield self.socket.recv(_NOWAIT)
        while True:
            try:
                yield self.socket.recv(_NOWAIT)
            except zmq.Again:
                return

    def _dispatch_events(self, dispatcher: Listener) -> str | None:
        """Returns the reason if the connection has failed."""
        self.may_have_events = False
        events = []
        while _is_readable(self.monitor):
            # Each event is two frames: its number with a value, then the address.
            events.append(int.from_bytes(self.monitor.recv_multipart()[0][:2], sys.byteorder))
        failure = next((_FAILURES[event] for event in events if event in _FAILURES), None)
        if events and not failure:
            self.up = True
            dispatcher.connection_made(self.endpoint, time.monotonic())
        return failure


def _is_readable(socket: zmq.Socket[bytes]) -> bool:
    """Unlike a receive that fails, this keeps the GIL. It also rearms the socket's descriptor."""
    events = socket.get(_EVENTS)
    return isinstance(events, int) and bool(events & _READABLE)
