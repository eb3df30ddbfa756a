"""A DEALER to one endpoint, with a socket monitor that reports its connection events."""

import functools
import itertools
import os
import sys
import time
from collections.abc import Iterator

import zmq

from ._curve import Credentials
from ._dispatcher import Dispatcher
from ._handshake import HANDSHAKE_FAILED, KEY_REFUSED
from ._protocol import unpack_reply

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
        return self.up and not (check_closed and _is_readable(self.monitor))

    def send(self, frame: bytes) -> None:
        try:
            self.socket.send(frame, _NOWAIT)
        except zmq.Again:
            # The send queue is unbounded, so this means a disconnect. The monitor will report it.
            return

    def dispatch_events(self, dispatcher: Dispatcher) -> None:
        """Passes pending events and replies to the dispatcher, which may close this connection."""
        # Each event is two frames: its number with a value, then the address.
        frames = list(_drain(self.monitor))[::2]
        events = [int.from_bytes(frame[:2], sys.byteorder) for frame in frames]
        failure = next((_FAILURES[event] for event in events if event in _FAILURES), None)
        if events and not failure:
            self.up = True
            dispatcher.connection_made(self.endpoint, time.monotonic())
        # Read replies after events, so that no reply that came before a disconnect is missed.
        for frame in _drain(self.socket):
            try:
                reply = unpack_reply(frame)
            except ValueError:
                failure, self.up = "it does not speak Covey's protocol", False
                break
            dispatcher.reply_received(self.endpoint, reply, time.monotonic())
        if failure:
            dispatcher.connection_lost(self.endpoint, failure, time.monotonic(), was_up=self.up)


def _is_readable(socket: zmq.Socket[bytes]) -> bool:
    events = socket.get(zmq.EVENTS)
    return isinstance(events, int) and bool(events & _READABLE)


def _drain(socket: zmq.Socket[bytes]) -> Iterator[bytes]:
    while True:
        try:
            yield socket.recv(_NOWAIT)
        except zmq.Again:
            return
