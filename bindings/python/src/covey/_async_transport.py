"""The asyncio client's connections: one to each node, shared by all the calls on one loop."""

import asyncio
import os
import time

from ._connection import Connection
from ._curve import Credentials
from ._dispatcher import TICK, Dispatcher
from ._endpoints import Resolver, has_host_name
from ._handshake import diagnose, needs_diagnosis
from ._request import Request
from ._routes import Routes


class AsyncTransport:
    """Callbacks do all the I/O, so cancelling a task never interrupts a send or a receive."""

    def __init__(self, routes: Routes, credentials: Credentials | None) -> None:
        self._credentials = credentials
        self.pid = os.getpid()
        self.loop = asyncio.get_running_loop()
        self._dispatcher = Dispatcher(routes, self)
        self._connections: dict[str, Connection] = {}
        self._resolver = Resolver()
        self._lookups: dict[str, asyncio.Task[None]] = {}
        self._scheduled_reads: set[Connection] = set()
        self._timer: asyncio.TimerHandle | None = None

    async def run(self, requests: list[Request], timeout: float) -> None:
        """Returns when each request has its result or its error."""
        all_done = self.loop.create_future()
        pending = len(requests)

        def count_down() -> None:
            nonlocal pending
            pending -= 1
            if not pending and not all_done.done():
                all_done.set_result(None)

        for request in requests:
            request.on_done = count_down
        try:
            self._dispatcher.submit(requests, timeout, time.monotonic())
            self._timer = self._timer or self.loop.call_later(TICK, self._tick)
            if pending:
                await all_done
        finally:
            for request in requests:
                self._dispatcher.forget(request)
        if any(map(needs_diagnosis, requests)):
            await asyncio.to_thread(diagnose, requests, self._credentials)

    def close(self) -> None:
        if self.pid != os.getpid():
            return  # a child shares the parent's selector, and must leave it alone
        self._dispatcher.close()
        if self._timer:
            self._timer.cancel()
        for endpoint in [*self._connections, *self._lookups]:
            self.drop(endpoint)

    def open(self, endpoint: str) -> None:
        if has_host_name(endpoint):
            self._lookups[endpoint] = self.loop.create_task(self._resolve_and_connect(endpoint))
        else:
            self._connect(endpoint, endpoint)

    def is_up(self, endpoint: str, check_closed: bool) -> bool:
        connection = self._connections.get(endpoint)
        if connection is None:
            return False
        self._schedule_read(connection)
        return connection.is_up(check_closed)

    def send(self, endpoint: str, frame: bytes) -> None:
        connection = self._connections[endpoint]
        self._schedule_read(connection)
        connection.send(frame)

    def drop(self, endpoint: str) -> None:
        if lookup := self._lookups.pop(endpoint, None):
            lookup.cancel()
        if connection := self._connections.pop(endpoint, None):
            self.loop.remove_reader(connection.socket.fileno())
            self.loop.remove_reader(connection.monitor.fileno())
            connection.close()

    async def _resolve_and_connect(self, endpoint: str) -> None:
        try:
            self._connect(endpoint, await asyncio.wrap_future(self._resolver.look_up(endpoint)))
        except OSError as error:
            del self._lookups[endpoint]
            self._dispatcher.connection_lost(endpoint, str(error), time.monotonic(), was_up=False)
        else:
            del self._lookups[endpoint]

    def _connect(self, endpoint: str, address: str) -> None:
        connection = self._connections[endpoint] = Connection(endpoint, address, self._credentials)
        self.loop.add_reader(connection.socket.fileno(), self._read, connection)
        self.loop.add_reader(connection.monitor.fileno(), self._read, connection)
        self._schedule_read(connection)

    def _schedule_read(self, connection: Connection) -> None:
        """Call on each use of a socket, which can consume libzmq's edge-triggered wakeup."""
        if connection not in self._scheduled_reads:
            self._scheduled_reads.add(connection)
            self.loop.call_soon(self._read, connection)

    def _read(self, connection: Connection) -> None:
        self._scheduled_reads.discard(connection)
        if self._connections.get(connection.endpoint) is connection:
            connection.dispatch_events(self._dispatcher)

    def _tick(self) -> None:
        self._dispatcher.tick(time.monotonic())
        self._timer = self.loop.call_later(TICK, self._tick) if self._dispatcher.requests else None
