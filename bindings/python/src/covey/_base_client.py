"""What the blocking and the asyncio client have in common."""

import contextlib
import logging
import os
import weakref
from collections import defaultdict
from collections.abc import Iterable

from ._call_keys import Namesakes
from ._curve import KeyFile, read_credentials
from ._errors import CoveyError, UnavailableError
from ._pool import Pool
from ._protocol import DEFAULT_TIMEOUT, Seconds, checked_timeout
from ._routes import Routes
from ._threads import new_lock

log = logging.getLogger("covey")


class OutageLog:
    """Logs the start and the end of an outage once each, however many calls notice them."""

    def __init__(self) -> None:
        self._begun = new_lock()  # an atomic flag: nobody waits for it

    def begin(self, error: CoveyError) -> None:
        if self._begun.acquire(False):
            log.warning("the cache is unavailable, so functions run uncached: %s", error)

    def end(self) -> None:
        if self._begun.locked():
            with contextlib.suppress(RuntimeError):  # another thread was first
                self._begun.release()
                log.info("the cache is available again")


class BaseClient:
    def __init__(
        self,
        endpoints: str | Iterable[str] | None = None,
        *,
        timeout: Seconds = DEFAULT_TIMEOUT,
        route: bool = True,
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
    ) -> None:
        self._routes = Routes(endpoints, route)
        self._credentials = read_credentials(key, server_key)
        self._timeout = checked_timeout(timeout)
        self._pools: dict[int, Pool] = {}  # by pid: a forked child must not use its parent's
        self._closed = False
        self._outage_log = OutageLog()
        self._namesakes: defaultdict[str, Namesakes] = defaultdict(Namesakes)  # by group

    def __repr__(self) -> str:
        return f"covey.{type(self).__name__}({self._routes.seeds!r})"

    def _pool(self) -> Pool:
        """This process's connections. An `AsyncClient` needs them only for cached functions."""
        return self._pools.get(os.getpid()) or self._open_pool()

    def _open_pool(self) -> Pool:
        created = Pool(self._routes, self._credentials)
        pool = self._pools.setdefault(created.pid, created)  # another thread may win the race
        if pool is created:
            weakref.finalize(self, pool.close).atexit = False
        if self._closed:
            self._close_pool()
            raise UnavailableError("the client was closed")
        return pool

    def _close_pool(self) -> None:
        self._closed = True
        if pool := self._pools.pop(os.getpid(), None):
            pool.close()
