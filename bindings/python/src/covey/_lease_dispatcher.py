"""Which nodes a near cache holds leases from, and when it asks. This module uses no sockets.

- A node is asked for a lease while reads go to it. A lease that has been used is renewed for as
  long as the client is in use, because hits send nothing.
- A request is not repeated before its reply has come. A connection that stays silent is replaced.
- A node that does not know the operation is asked once on each connection.

Callers use `links`, `used_at` and `recalled_at`. All else is for the lease thread.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ._dispatcher import Connections
from ._lease import END_ID, Lease
from ._outage import PROBE_LIFETIME
from ._protocol import Reply
from ._request import REFRESH, REFRESH_ID
from ._routes import Routes

IDLE_TIME = 60.0


@dataclass(eq=False)
class Link:
    """One node's lease, and the state of the connection that carries it."""

    lease: Lease
    read_at: float  # when a read last went to the node
    wait_until: float  # reads wait for the node's first answer until then; 0 once it has come
    dormant: bool = True  # nothing is due, so the next read must wake the thread

    is_up: bool = False
    has_leases: bool = True  # as far as is known of the node's release
    asked_at: float = -math.inf
    silent_since: float | None = None  # while a reply or the handshake is awaited
    unconfirmed_end: bytes | None = None  # an `end_lease` to repeat on the next connection


class LeaseDispatcher:
    def __init__(
        self, routes: Routes, connections: Connections, clock: Callable[[], float]
    ) -> None:
        """`clock` times the leases. Each `now` is the time by which the routes go."""
        self.links: dict[str, Link] = {}
        self.used_at = self.recalled_at = -math.inf
        self._routes = routes
        self._connections = connections
        self._clock = clock
        self._closed = False

    def tick(self, now: float) -> float:
        """Sends what is due, and returns when to call again."""
        for link in self.links.copy().values():
            if now >= self._due_at(link, now):
                self._act(link, now)
        return min(
            (self._due_at(link, now) for link in self.links.copy().values()), default=math.inf
        )

    def close(self, reason: str = "") -> None:
        """Drops all copies and gives the leases back."""
        self._closed = True
        for link in self.links.copy().values():
            self._end_lease(link)

    def is_ending(self) -> bool:
        """True while a node has yet to confirm that it has its lease back."""
        return any(link.is_up and link.unconfirmed_end for link in self.links.copy().values())

    def connection_made(self, endpoint: str, now: float) -> None:
        link = self.links[endpoint]
        link.is_up, link.silent_since = True, None
        if link.unconfirmed_end:
            self._connections.send(endpoint, link.unconfirmed_end)
        if self._routes.needs_members():
            self._send(link, REFRESH, now)  # first, so that waiting reads go to their owners
        else:
            self._ask(link, now)

    def reply_received(self, endpoint: str, reply: Reply, now: float) -> None:
        link = self.links[endpoint]
        link.silent_since = None
        reply_id, status, result, _ = reply
        if reply_id == END_ID:
            link.unconfirmed_end = None
        elif reply_id == REFRESH_ID:
            self._routes.update_members(result)
            self._ask(link, now)
        else:
            if frame := link.lease.receive(reply, self._clock()):
                self._send(link, frame, now)
            if self._closed:
                self._end_lease(link)  # one that was granted just now
            link.has_leases = status != "bad_request" or link.lease.number is not None
            link.wait_until = 0.0
            if status == "recall":
                self.recalled_at = now

    def connection_lost(self, endpoint: str, reason: str, now: float, *, was_up: bool) -> None:
        link = self.links[endpoint]
        if link.wait_until and not was_up:
            self._routes.mark_failed(endpoint, now)  # so that waiting reads turn to the next node
        link.is_up = False
        self._end_lease(link)
        self._disconnect(link)
        link.lease.back_off()
        link.asked_at, link.wait_until = now, 0.0

    def _is_wanted(self, link: Link, now: float) -> bool:
        is_hit = link.lease.has_copies and link.lease.number is not None
        used_at = max(self.used_at, link.read_at) if is_hit else link.read_at
        return now - used_at < IDLE_TIME and not self._closed

    def _due_at(self, link: Link, now: float) -> float:
        if link.silent_since is not None:
            return link.silent_since + PROBE_LIFETIME
        if not self._is_wanted(link, now):
            return math.inf if link.dormant else now
        if not link.has_leases:
            return link.read_at + IDLE_TIME
        return now if link.dormant else link.asked_at + link.lease.interval

    def _act(self, link: Link, now: float) -> None:
        link.dormant = False
        if link.silent_since is not None:
            self.connection_lost(link.lease.endpoint, "no reply", now, was_up=True)
        elif not self._is_wanted(link, now):
            self._retire(link, now)
        elif link.is_up:
            self._ask(link, now)
        else:
            self._connect(link, now)

    def _retire(self, link: Link, now: float) -> None:
        if link.lease.number is not None:
            self._end_lease(link)
            link.silent_since = now  # the connection stays until the node has replied
        else:
            self._disconnect(link)
            link.dormant = True
            if link.lease.endpoint not in self._routes.endpoints():
                del self.links[link.lease.endpoint]  # the node has left the cluster

    def _connect(self, link: Link, now: float) -> None:
        link.silent_since = now
        try:
            self._connections.open(link.lease.endpoint)
        except OSError as error:
            self.connection_lost(link.lease.endpoint, str(error), now, was_up=False)

    def _disconnect(self, link: Link) -> None:
        self._connections.drop(link.lease.endpoint)
        link.is_up, link.has_leases, link.silent_since = False, True, None

    def _ask(self, link: Link, now: float) -> None:
        if not self._closed:
            self._send(link, link.lease.request(self._clock()), now)

    def _send(self, link: Link, frame: bytes, now: float) -> None:
        link.asked_at = link.silent_since = now
        self._connections.send(link.lease.endpoint, frame)

    def _end_lease(self, link: Link) -> None:
        if frame := link.lease.end():
            link.unconfirmed_end = frame
            if link.is_up:
                self._connections.send(link.lease.endpoint, frame)
