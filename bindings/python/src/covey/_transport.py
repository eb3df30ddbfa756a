"""One connection to each node, joined to a dispatcher. A subclass adds a loop that drives it.

A transport is not thread-safe. Only `post` may be called from outside its loop.
"""

import functools
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from ._connection import Connection, Listener
from ._curve import Credentials
from ._endpoints import has_host_name, resolve
from ._request import Request
from ._threads import start_thread

D = TypeVar("D", bound=Listener)


class Transport(ABC, Generic[D]):
    def __init__(self, dispatcher: D, credentials: Credentials | None) -> None:
        self._credentials = credentials
        self.dispatcher = dispatcher
        self.connections: dict[str, Connection] = {}
        self._lookups: dict[str, bool] = {}  # those under way, and whether each is still wanted

    @abstractmethod
    def post(self, callback: Callable[[], None]) -> None:
        """Has the loop run the callback."""

    @abstractmethod
    def _watch(self, descriptor: int, callback: Callable[[], None]) -> None:
        """Has the loop run the callback whenever the descriptor is readable."""

    @abstractmethod
    def _unwatch(self, descriptor: int) -> None: ...

    @abstractmethod
    def _schedule_read(self, connection: Connection) -> None:
        """Called on each use of a socket, which can consume libzmq's edge-triggered wakeup."""

    def open(self, endpoint: str) -> None:
        if not has_host_name(endpoint) or sys.is_finalizing():  # then no other thread runs
            self._connect(endpoint, resolve(endpoint))
            return
        # Each name has a thread of its own, so that a silent one holds up nothing else.
        if endpoint not in self._lookups:
            try:
                start_thread(functools.partial(self._look_up, endpoint))
            except OSError:
                self._connect(endpoint, resolve(endpoint))
                return
        self._lookups[endpoint] = True

    def is_up(self, endpoint: str, check_closed: bool) -> bool:
        connection = self.connections.get(endpoint)
        if connection is None:
            return False
        self._schedule_read(connection)
        return connection.is_up(check_closed)

    def send(self, endpoint: str, frame: bytes) -> None:
        connection = self.connections[endpoint]
        self._schedule_read(connection)
        connection.send(frame)

    def drop(self, endpoint: str) -> None:
        if endpoint in self._lookups:
            self._lookups[endpoint] = False
        if connection := self.connections.pop(endpoint, None):
            self._unwatch(connection.descriptor)
            self._unwatch(connection.monitor_descriptor)
            connection.close()

    def _shut_down(self, reason: str = "the client was closed") -> None:
        self.dispatcher.close(reason)
        for endpoint in [*self.connections, *self._lookups]:
            self.drop(endpoint)

    def _look_up(self, endpoint: str) -> None:
        try:
            outcome: str | OSError = resolve(endpoint)
        except OSError as error:
            outcome = error
        self.post(functools.partial(self._lookup_ended, endpoint, outcome))

    def _lookup_ended(self, endpoint: str, outcome: str | OSError) -> None:
        if not self._lookups.pop(endpoint):
            return
        try:
            if isinstance(outcome, OSError):
                raise outcome
            self._connect(endpoint, outcome)
        except OSError as error:
            self.dispatcher.connection_lost(endpoint, str(error), time.monotonic(), was_up=False)

    def _connect(self, endpoint: str, address: str) -> None:
        connection = self.connections[endpoint] = Connection(endpoint, address, self._credentials)
        self._watch(connection.descriptor, functools.partial(self._read, connection))
        self._watch(connection.monitor_descriptor, functools.partial(self._read_events, connection))
        self._schedule_read(connection)

    def _read_events(self, connection: Connection) -> None:
        connection.may_have_events = True
        self._read(connection)

    def _read(self, connection: Connection) -> None:
        if self.connections.get(connection.endpoint) is connection:
            connection.dispatch(self.dispatcher)


def when_all_end(requests: list[Request], callback: Callable[[], None]) -> None:
    pending = len(requests)
    if pending == 1:
        requests[0].on_done = callback
        return

    def count_down() -> None:
        nonlocal pending
        pending -= 1
        if not pending:
            callback()

    for request in requests:
        request.on_done = count_down
