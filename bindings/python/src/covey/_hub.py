"""The asyncio client's connections: one to each node, shared by all the calls on one loop."""

import asyncio
import os
import time

from ._curve import Credentials
from ._dispatcher import TICK, Dispatcher
from ._endpoints import has_name, resolve
from ._errand import Errand
from ._greeting import explain, needs_explaining
from ._link import Link
from ._routes import Routes


class Hub:
    """Callbacks do all the I/O, so a task that is cancelled is never in the middle of any."""

    def __init__(self, routes: Routes, credentials: Credentials | None) -> None:
        self._credentials = credentials
        self.pid = os.getpid()
        self.loop = asyncio.get_running_loop()
        self._dispatcher = Dispatcher(routes, self)
        self._links: dict[str, Link] = {}
        self._lookups: dict[str, asyncio.Task[None]] = {}
        self._touched: set[Link] = set()
        self._timer: asyncio.TimerHandle | None = None

    async def run(self, errands: list[Errand], timeout: float) -> None:
        """Returns when each errand has its result or its error."""
        all_done = self.loop.create_future()
        waiting = len(errands)

        def count_down() -> None:
            nonlocal waiting
            waiting -= 1
            if not waiting and not all_done.done():
                all_done.set_result(None)

        for errand in errands:
            errand.on_done = count_down
        try:
            self._dispatcher.submit(errands, timeout, time.monotonic())
            self._timer = self._timer or self.loop.call_later(TICK, self._tick)
            if waiting:
                await all_done
        finally:
            for errand in errands:
                self._dispatcher.forget(errand)
        if any(map(needs_explaining, errands)):
            await asyncio.to_thread(explain, errands, self._credentials)

    def close(self) -> None:
        if self.pid != os.getpid():
            return  # a child shares the parent's selector, and must leave it alone
        self._dispatcher.close()
        if self._timer:
            self._timer.cancel()
        for endpoint in [*self._links, *self._lookups]:
            self.drop(endpoint)

    def open(self, endpoint: str) -> None:
        if has_name(endpoint):
            self._lookups[endpoint] = self.loop.create_task(self._look_up(endpoint))
        else:
            self._dial(endpoint, endpoint)

    def is_up(self, endpoint: str, make_sure: bool) -> bool:
        link = self._links.get(endpoint)
        if link is None:
            return False
        self._touch(link)
        return link.is_up(make_sure)

    def send(self, endpoint: str, frame: bytes) -> None:
        link = self._links[endpoint]
        self._touch(link)
        link.send(frame)

    def drop(self, endpoint: str) -> None:
        if lookup := self._lookups.pop(endpoint, None):
            lookup.cancel()
        if link := self._links.pop(endpoint, None):
            self.loop.remove_reader(link.socket.fileno())
            self.loop.remove_reader(link.monitor.fileno())
            link.close()

    async def _look_up(self, endpoint: str) -> None:
        try:
            self._dial(endpoint, await asyncio.to_thread(resolve, endpoint))
        except OSError as error:
            del self._lookups[endpoint]
            self._dispatcher.lost(endpoint, str(error), time.monotonic(), was_up=False)
        else:
            del self._lookups[endpoint]

    def _dial(self, endpoint: str, address: str) -> None:
        link = self._links[endpoint] = Link(endpoint, address, self._credentials)
        self.loop.add_reader(link.socket.fileno(), self._read, link)
        self.loop.add_reader(link.monitor.fileno(), self._read, link)
        self._touch(link)

    def _touch(self, link: Link) -> None:
        """libzmq's descriptors signal edges, and any use of a socket can swallow one."""
        if link not in self._touched:
            self._touched.add(link)
            self.loop.call_soon(self._read, link)

    def _read(self, link: Link) -> None:
        self._touched.discard(link)
        if self._links.get(link.endpoint) is link:
            link.report(self._dispatcher)

    def _tick(self) -> None:
        self._dispatcher.tick(time.monotonic())
        self._timer = self.loop.call_later(TICK, self._tick) if self._dispatcher.errands else None
