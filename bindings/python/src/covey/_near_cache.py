"""A client's near cache in one process, as its calls use it: the copies, a clock and a thread."""

import importlib
import os
import time
from collections.abc import Collection
from time import clock_gettime

from ._copies import Copies, Copy
from ._curve import Credentials
from ._lease import Lease
from ._lease_dispatcher import Link
from ._lease_transport import END_TIMEOUT, LeaseTransport
from ._protocol import Key, Seconds, checked_timeout, key_bytes
from ._request import Request
from ._routes import Routes
from ._steps import Until
from ._system import cell_wiped_on_fork, core_yielder
from ._threads import start_thread, thread_id, unpatched, uses_gevent

COUNTERS = ("hits", "misses", "recalls", "evictions", "entries", "bytes", "leases")
FIRST_LEASE_WAIT = 0.25  # for which reads wait for a node's first answer

_CHECK_INTERVAL = 0.0002  # between the checks that are too slow for every hit
_STAND_ASIDE = 0.00005  # a caller's sleep while the lease thread has work
_HITS_PER_TURN = 200
_YIELD_AFTER_RECALL = 1.0  # for this long, a caller gives up its core at the end of each turn

_sleep = unpatched(time, "sleep")
# A lease must run out while the machine sleeps. On macOS, CLOCK_MONOTONIC counts that time.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class NearCache:
    def __init__(self, limit: int, routes: Routes, credentials: Credentials | None) -> None:
        """Starts the thread, or raises OSError."""
        self.pid = os.getpid()
        self._routes = routes
        self._copies = Copies(limit)
        self._misses = 0
        self._hits_at_last_turn = 0
        self._yield_core = core_yielder()
        # The time of the next `_check`. It is 0 in a forked child, whose first hit therefore sees
        # that the pid has changed. To ask for the pid would add a quarter to every hit.
        cell = cell_wiped_on_fork()
        self._check_at = [0.0] if cell is None else cell
        self._may_skip_checks = cell is not None
        self._transport = LeaseTransport(routes, credentials, lambda: clock_gettime(_CLOCK))
        self._links = self._transport.dispatcher.links
        self._own_thread: int | None = None
        start_thread(self._run_thread)

    def find(self, group: str, key: Key, timeout: Seconds | None = None) -> Copy | None:
        """The key's copy, if it may be served. `timeout` is only checked, as a miss would."""
        if timeout is not None:
            checked_timeout(timeout)
        now = clock_gettime(_CLOCK)
        if now > self._check_at[0] and not self._check():
            return None
        return self._copies.find((group, key.encode() if type(key) is str else key_bytes(key)), now)

    def find_many(self, group: str, keys: Collection[bytes]) -> dict[bytes, bytes | None]:
        now = clock_gettime(_CLOCK)
        if not self._check():
            return {}
        find = self._copies.find
        return {key: copy.value for key in keys if (copy := find((group, key), now))}

    def is_connecting(self, owner: str | None) -> bool:
        """True if a read should wait a moment for a first lease. Notes the demand for one."""
        now = time.monotonic()
        return now < self._link_for(owner, now).wait_until and not self._transport.stopping

    def connected(self, keys: Collection[bytes]) -> Until:
        """The step that waits for the member list, and then for the keys' owners."""

        def is_over() -> bool:
            owners = set(self._routes.by_owner(keys))
            connecting = [owner for owner in owners if self.is_connecting(owner)]
            return not connecting and owners == set(self._routes.by_owner(keys))

        return Until(is_over, FIRST_LEASE_WAIT)

    def prepare(self, request: Request, keys: int, *, unless_connecting: bool = False) -> bool:
        """Has a read of that many keys name the lease of the node that it will go to.

        With `unless_connecting`, it does nothing and returns False if the read should wait.
        """
        now = time.monotonic()
        link = self._link_for(request.owner, now)
        if unless_connecting and now < link.wait_until:
            return False
        self._misses += keys
        request.permit = link.lease.permit(clock_gettime(_CLOCK))
        return True

    def drop(self, group: str | bytes, keys: Collection[bytes] | None) -> None:
        """With None for `keys`, drops the group."""
        name = group.decode(errors="replace") if isinstance(group, bytes) else group
        if isinstance(name, str):
            self._copies.drop(name, keys)

    def stats(self) -> dict[str, int]:
        copies = self._copies
        leases = [link.lease for link in self._links.copy().values()]
        return {
            "hits": copies.hits,
            "misses": self._misses,
            "recalls": copies.recalls,
            "evictions": copies.evictions,
            "entries": len(copies),
            "bytes": copies.size,
            "leases": sum(lease.number is not None for lease in leases),
        }

    def stop(self) -> Until:
        """Has the thread drop the copies and give the leases back. The step waits for that."""
        if self.pid != os.getpid():
            return Until(lambda: True, 0)  # the leases are the parent's
        self._transport.stop()
        self._may_skip_checks, self._check_at = False, [0.0]
        return Until(lambda: self._transport.stopped, END_TIMEOUT)

    def close(self) -> None:
        """`stop` and its wait. It never yields to gevent, since a finalizer may call it."""
        stopped = self.stop()
        if thread_id() != self._own_thread:
            stopped.wait(stopped.limit, _sleep)

    def _run_thread(self) -> None:
        self._own_thread = thread_id()
        self._transport.run()

    def _check(self) -> bool:
        """False if nothing may be served. Lets others run, as a caller that waited would."""
        transport = self._transport
        if transport.stopping or self.pid != os.getpid():
            return False
        now = transport.dispatcher.used_at = time.monotonic()
        if self._copies.hits - self._hits_at_last_turn >= _HITS_PER_TURN:
            self._hits_at_last_turn = self._copies.hits
            # A recall passes through a dozen threads. If hits fill every core, each of those
            # would wait for the end of a time slice.
            if now - transport.dispatcher.recalled_at < _YIELD_AFTER_RECALL:
                self._yield_core()
            if uses_gevent():  # or a greenlet that polls a key would hold up its writer for ever
                importlib.import_module("gevent").sleep(0)
        if transport.has_work():
            _sleep(_STAND_ASIDE)
        elif self._may_skip_checks:
            self._check_at[0] = clock_gettime(_CLOCK) + _CHECK_INTERVAL
        return True

    def _link_for(self, owner: str | None, now: float) -> Link:
        endpoint = self._routes.choose(owner, now)
        assert endpoint is not None  # there is always a seed
        link = self._links.get(endpoint)
        if link is None:
            created = Link(Lease(endpoint, self._copies), now, now + FIRST_LEASE_WAIT)
            link = self._links.setdefault(endpoint, created)  # another thread may win the race
        link.read_at = now
        if link.dormant:
            self._transport.wake()
        return link
