"""The blocking client's connections. A call borrows those it needs, so threads share no socket."""

import os
import time
from typing import Any

import zmq

from ._curve import Credentials
from ._dispatcher import TICK, Dispatcher, is_final
from ._endpoints import resolve
from ._errand import REFRESH, Errand
from ._greeting import explain
from ._link import Link
from ._protocol import Reply, unpack_reply
from ._routes import Routes

# A lone request first waits this long on its socket alone, which costs far less than a poll.
_GLANCE_MS = 5
_IDLE_SWEEP = 60.0


class Pool:
    """Belongs to one process. Appending to a list and popping from it are its only locking."""

    def __init__(self, routes: Routes, credentials: Credentials | None) -> None:
        self._credentials = credentials
        self.pid = os.getpid()
        self._routes = routes
        self._idle: dict[str, list[Link]] = {}
        self.closed = False
        self._sweep_at = time.monotonic() + _IDLE_SWEEP

    def run(self, errands: list[Errand], timeout: float) -> None:
        """Returns when each errand has its result or its error."""
        now = time.monotonic()
        link = self._take_for(errands[0], now) if len(errands) == 1 else None
        reply = None
        if link:
            errand = errands[0]
            reply = self._glance(link, errand, timeout, now)
            if reply and reply[0] == errand.id and is_final(errand, reply[1], reply[2]):
                errand.result = reply[2]
                self.give_back(link)
                return
        if now >= self._sweep_at:
            self._sweep(now)
        with _Visit(self, self._routes) as visit:
            if link:
                visit.adopt(errands[0], timeout, link, now, reply)
            else:
                visit.dispatcher.submit(errands, timeout, now)
            visit.wait()
        explain(errands, self._credentials)

    def _take_for(self, errand: Errand, now: float) -> Link | None:
        endpoint = self._routes.choose(errand.owner, now)
        return self.take(endpoint, errand.write) if endpoint else None

    def _glance(self, link: Link, errand: Errand, timeout: float, now: float) -> Reply | None:
        try:
            if self._routes.take_refresh(now):
                link.send(REFRESH)
            link.send(errand.frame(timeout))
            return unpack_reply(link.socket.recv())
        except (zmq.Again, ValueError):
            return None
        except BaseException:
            link.close()
            raise

    def take(self, endpoint: str, make_sure: bool) -> Link | None:
        """An idle link that is up, if there is one."""
        while True:
            try:
                link = self._idle[endpoint].pop()
            except LookupError:
                return None
            if link.is_up(make_sure):
                return link
            link.close()

    def dial(self, endpoint: str) -> Link:
        link = Link(endpoint, resolve(endpoint), self._credentials)
        link.socket.set(zmq.RCVTIMEO, _GLANCE_MS)
        return link

    def give_back(self, link: Link) -> None:
        self._idle.setdefault(link.endpoint, []).append(link)
        if self.closed:
            self.discard(link.endpoint)

    def discard(self, endpoint: str) -> None:
        while link := self.take(endpoint, False):
            link.close()

    def _sweep(self, now: float) -> None:
        """Closes the links to nodes that have gone away and that no key leads to any more."""
        self._sweep_at = now + _IDLE_SWEEP
        for endpoint in list(self._idle):
            if link := self.take(endpoint, True):
                self.give_back(link)

    def close(self) -> None:
        """The calls under way notice within a tick, and close the links that they hold."""
        if self.pid != os.getpid():
            return
        self.closed = True
        for endpoint in list(self._idle):
            self.discard(endpoint)


class _Visit:
    """The transport of one call: the links that it has borrowed."""

    def __init__(self, pool: Pool, routes: Routes) -> None:
        self._pool = pool
        self._links: dict[str, Link] = {}
        self.dispatcher = Dispatcher(routes, self)

    def __enter__(self) -> "_Visit":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.dispatcher.drop_silent()
        for link in self._links.values():
            if kind is None and link.up:
                self._pool.give_back(link)
            else:
                link.close()

    def adopt(
        self, errand: Errand, timeout: float, link: Link, sent_at: float, reply: Reply | None
    ) -> None:
        self._links[link.endpoint] = link
        self.dispatcher.adopt(errand, timeout, link.endpoint, sent_at)
        if reply:
            self.dispatcher.received(link.endpoint, reply, time.monotonic())

    def wait(self) -> None:
        while self.dispatcher.errands:
            links: dict[Any, Link] = {
                socket: link
                for link in self._links.values()
                for socket in (link.socket, link.monitor)
            }
            ready = zmq.zmq_poll([(socket, zmq.POLLIN) for socket in links], int(TICK * 1000))
            for link in {links[socket] for socket, _ in ready}:
                link.report(self.dispatcher)
            self.dispatcher.tick(time.monotonic())
            if self._pool.closed:
                self.dispatcher.close()

    def open(self, endpoint: str) -> None:
        self._links[endpoint] = self._pool.take(endpoint, False) or self._pool.dial(endpoint)

    def is_up(self, endpoint: str, make_sure: bool) -> bool:
        return self._links[endpoint].is_up(make_sure)

    def send(self, endpoint: str, frame: bytes) -> None:
        self._links[endpoint].send(frame)

    def drop(self, endpoint: str) -> None:
        self._links.pop(endpoint).close()
        self._pool.discard(endpoint)  # what befell this link befell its fellows
