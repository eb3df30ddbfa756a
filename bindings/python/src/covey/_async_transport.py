"""The asyncio client's transport, shared by all the calls on one loop."""

import asyncio
import contextlib
import functools
import os
import time
from collections.abc import Callable

from ._connection import Connection
from ._curve import Credentials
from ._dispatcher import TICK, Dispatcher
from ._handshake import diagnose, needs_diagnosis
from ._merge import can_merge, submit_merged
from ._request import Request
from ._routes import Routes
from ._transport import Transport, when_all_end


class AsyncTransport(Transport[Dispatcher]):
    """Callbacks do all the I/O, so cancelling a task never interrupts a send or a receive."""

    def __init__(self, routes: Routes, credentials: Credentials | None) -> None:
        super().__init__(Dispatcher(routes, self), credentials)
        self.pid = os.getpid()
        self.loop = asyncio.get_running_loop()
        self._scheduled_reads: set[Connection] = set()
        self._gets: list[Request] = []  # those of this turn of the loop
        # A lone get that waited for the next turn would be a tenth slower. Only asyncio's own loop
        # shows whether anything else is about to run; with any other, a get always waits.
        self._ready_callbacks = getattr(self.loop, "_ready", True)
        self._turn_end: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def run(self, requests: list[Request], timeout: float) -> None:
        """Returns when each request has its result or its error."""
        all_done = self.loop.create_future()
        when_all_end(requests, functools.partial(_resolve, all_done))
        try:
            self._submit(requests, timeout)
            # Always yield, or a caller that retries in a loop would keep the probes from running.
            await (all_done if requests and not all_done.done() else asyncio.sleep(0))
        except BaseException:
            if not self.loop.is_closed():  # else the task is being garbage-collected
                self.dispatcher.abandon(requests, time.monotonic())
                self._keep_ticking()
            raise
        if any(map(needs_diagnosis, requests)):
            await asyncio.to_thread(diagnose, requests, self._credentials)

    def close(self) -> None:
        if self.pid != os.getpid():
            return  # a child shares the parent's selector, and must leave it alone
        self._shut_down()
        self._submit_gets()  # which fails them
        if self._timer:
            self._timer.cancel()

    def close_soon(self) -> None:
        """For the garbage collector, which may run on any thread, and within a callback."""
        if self.loop.is_running():
            self.post(self.close)
        else:
            self.close()

    def post(self, callback: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop is closed
            self.loop.call_soon_threadsafe(callback)

    def _submit(self, requests: list[Request], timeout: float) -> None:
        """A get waits for the end of the turn, to be merged with others."""
        now = time.monotonic()
        may_have_company = self._gets or self._ready_callbacks
        if may_have_company and len(requests) == 1 and can_merge(get := requests[0]):
            get.timeout, get.began_at = timeout, now
            self._gets.append(get)
            self._schedule_turn_end()
        else:
            self.dispatcher.submit(requests, timeout, now)
            self._keep_ticking()

    def _submit_gets(self) -> None:
        gets, self._gets = self._gets, []
        submit_merged(self.dispatcher, gets, time.monotonic())

    def _schedule_turn_end(self) -> None:
        self._turn_end = self._turn_end or self.loop.call_soon(self._end_turn)

    def _end_turn(self) -> None:
        try:
            self._submit_gets()
            while self._scheduled_reads:
                self._read(self._scheduled_reads.pop())
        finally:
            self._turn_end = None
        self._keep_ticking()

    def _watch(self, descriptor: int, callback: Callable[[], None]) -> None:
        self.loop.add_reader(descriptor, callback)

    def _unwatch(self, descriptor: int) -> None:
        self.loop.remove_reader(descriptor)

    def _schedule_read(self, connection: Connection) -> None:
        self._scheduled_reads.add(connection)
        self._schedule_turn_end()

    def _read(self, connection: Connection) -> None:
        self._scheduled_reads.discard(connection)
        super()._read(connection)
        self._keep_ticking()  # a reply can make the dispatcher send a request of its own

    def _keep_ticking(self) -> None:
        if not self._timer and self.dispatcher.is_busy():
            self._timer = self.loop.call_later(TICK, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self.dispatcher.tick(time.monotonic())
        self._keep_ticking()


def _resolve(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)
