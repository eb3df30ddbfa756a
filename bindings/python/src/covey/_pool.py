"""The blocking client's connections. A call borrows those it needs, so threads share no socket."""

import concurrent.futures
import os
import time
from typing import Any

import zmq

from ._connection import Connection
from ._curve import Credentials
from ._dispatcher import TICK, Dispatcher, is_final
from ._endpoints import Resolver, has_host_name
from ._handshake import diagnose
from ._protocol import Reply, unpack_reply
from ._request import REFRESH, Request
from ._routes import Routes

# A call with one request first blocks in recv for this long, which costs far less than a poll.
_FAST_REPLY_TIMEOUT_MS = 5
_SWEEP_INTERVAL = 60.0
_LOOKUP_POLL_INTERVAL = 0.002


class Pool:
    """Belongs to one process. It needs no lock, because list append and pop are atomic."""

    def __init__(self, routes: Routes, credentials: Credentials | None) -> None:
        self._credentials = credentials
        self.pid = os.getpid()
        self._routes = routes
        self._idle: dict[str, list[Connection]] = {}
        self.resolver = Resolver()
        self.closed = False
        self._sweep_at = time.monotonic() + _SWEEP_INTERVAL

    def run(self, requests: list[Request], timeout: float) -> None:
        """Returns when each request has its result or its error."""
        now = time.monotonic()
        connection = self._acquire_for(requests[0], now) if len(requests) == 1 else None
        reply = None
        if connection:
            request = requests[0]
            reply = self._try_fast_reply(connection, request, timeout, now)
            if reply and reply[0] == request.id and is_final(request, reply[1], reply[2]):
                request.result = reply[2]
                self.release(connection)
                return
        if now >= self._sweep_at:
            self._sweep(now)
        with _CallTransport(self, self._routes) as transport:
            if connection:
                transport.adopt(requests[0], timeout, connection, now, reply)
            else:
                transport.dispatcher.submit(requests, timeout, now)
            transport.wait()
        diagnose(requests, self._credentials)

    def _acquire_for(self, request: Request, now: float) -> Connection | None:
        endpoint = self._routes.choose(request.owner, now)
        return self.acquire(endpoint, request.write) if endpoint else None

    def _try_fast_reply(
        self, connection: Connection, request: Request, timeout: float, now: float
    ) -> Reply | None:
        try:
            if self._routes.claim_refresh(now):
                connection.send(REFRESH)
            connection.send(request.frame(timeout))
            return unpack_reply(connection.socket.recv())
        except (zmq.Again, ValueError):
            return None
        except BaseException:
            connection.close()
            raise

    def acquire(self, endpoint: str, check_closed: bool) -> Connection | None:
        """An idle connection that is up, if there is one."""
        while True:
            try:
                connection = self._idle[endpoint].pop()
            except LookupError:
                return None
            if connection.is_up(check_closed):
                return connection
            connection.close()

    def connect(self, endpoint: str, address: str) -> Connection:
        connection = Connection(endpoint, address, self._credentials)
        connection.socket.set(zmq.RCVTIMEO, _FAST_REPLY_TIMEOUT_MS)
        return connection

    def release(self, connection: Connection) -> None:
        self._idle.setdefault(connection.endpoint, []).append(connection)
        if self.closed:
            self.close_idle(connection.endpoint)

    def close_idle(self, endpoint: str) -> None:
        while connection := self.acquire(endpoint, False):
            connection.close()

    def _sweep(self, now: float) -> None:
        """Closes idle connections to nodes that are gone, which no request would try again."""
        self._sweep_at = now + _SWEEP_INTERVAL
        for endpoint in list(self._idle):
            if connection := self.acquire(endpoint, True):
                self.release(connection)

    def close(self) -> None:
        """Closes idle connections. Calls in flight notice within a tick and close their own."""
        if self.pid != os.getpid():
            return
        self.closed = True
        for endpoint in list(self._idle):
            self.close_idle(endpoint)


class _CallTransport:
    """The transport of one call: the connections that it has borrowed from the pool."""

    def __init__(self, pool: Pool, routes: Routes) -> None:
        self._pool = pool
        self._connections: dict[str, Connection] = {}
        self._lookups: dict[str, concurrent.futures.Future[str]] = {}
        self.dispatcher = Dispatcher(routes, self)

    def __enter__(self) -> "_CallTransport":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.dispatcher.drop_suspect()
        for connection in self._connections.values():
            if error_type is None and connection.up:
                self._pool.release(connection)
            else:
                connection.close()

    def adopt(
        self,
        request: Request,
        timeout: float,
        connection: Connection,
        sent_at: float,
        reply: Reply | None,
    ) -> None:
        self._connections[connection.endpoint] = connection
        self.dispatcher.adopt(request, timeout, connection.endpoint, sent_at)
        if reply:
            self.dispatcher.reply_received(connection.endpoint, reply, time.monotonic())

    def wait(self) -> None:
        while self.dispatcher.requests:
            # A lookup has no socket to poll, so it and the sockets are checked by turns.
            wait_ms = 0 if self._lookups else int(TICK * 1000)
            self._await_lookups()
            connections: dict[Any, Connection] = {
                socket: connection
                for connection in self._connections.values()
                for socket in (connection.socket, connection.monitor)
            }
            ready = zmq.zmq_poll([(socket, zmq.POLLIN) for socket in connections], wait_ms)
            for connection in {connections[socket] for socket, _ in ready}:
                connection.dispatch_events(self.dispatcher)
            self.dispatcher.tick(time.monotonic())
            if self._pool.closed:
                self.dispatcher.close()

    def open(self, endpoint: str) -> None:
        if connection := self._pool.acquire(endpoint, False):
            self._connections[endpoint] = connection
        elif has_host_name(endpoint):
            self._lookups[endpoint] = self._pool.resolver.look_up(endpoint)
        else:
            self._connections[endpoint] = self._pool.connect(endpoint, endpoint)

    def is_up(self, endpoint: str, check_closed: bool) -> bool:
        connection = self._connections.get(endpoint)
        return connection is not None and connection.is_up(check_closed)

    def send(self, endpoint: str, frame: bytes) -> None:
        self._connections[endpoint].send(frame)

    def drop(self, endpoint: str) -> None:
        self._lookups.pop(endpoint, None)
        if connection := self._connections.pop(endpoint, None):
            connection.close()
        self._pool.close_idle(endpoint)  # the other connections to this node have the same fault

    def _await_lookups(self) -> None:
        """Connects to each endpoint whose lookup has ended."""
        if not self._lookups:
            return
        concurrent.futures.wait(
            self._lookups.values(), _LOOKUP_POLL_INTERVAL, concurrent.futures.FIRST_COMPLETED
        )
        for endpoint in [each for each, lookup in self._lookups.items() if lookup.done()]:
            try:
                address = self._lookups.pop(endpoint).result()
                self._connections[endpoint] = self._pool.connect(endpoint, address)
            except OSError as error:
                now = time.monotonic()
                self.dispatcher.connection_lost(endpoint, str(error), now, was_up=False)
