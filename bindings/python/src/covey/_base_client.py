"""What the blocking and the asyncio client have in common."""

import contextlib
import logging
import os
import sys
import weakref
from collections import defaultdict
from collections.abc import Iterable

from ._call_keys import Namesakes
from ._curve import KeyFile, read_credentials
from ._errors import CoveyError, UnavailableError
from ._near_cache import COUNTERS, NearCache
from ._pool import Pool
from ._protocol import DEFAULT_TIMEOUT, Seconds, checked_timeout
from ._routes import Routes
from ._sizes import checked_size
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
        near_cache: int | str | None = None,
    ) -> None:
        self._routes = Routes(endpoints, route)
        self._credentials = read_credentials(key, server_key)
        self._timeout = checked_timeout(timeout)
        self._pools: dict[int, Pool] = {}  # by pid: a forked child must not use its parent's
        self._near_size = checked_size("near_cache", near_cache)
        self._near_caches: dict[int, NearCache] = {}  # by pid
        self._near: NearCache | None = None  # for hits; if it is the parent's, it gives none
        self._closed = False
        self._outage_log = OutageLog()
        self._namesakes: defaultdict[str, Namesakes] = defaultdict(Namesakes)  # by group

    def __repr__(self) -> str:
        return f"covey.{type(self).__name__}({self._routes.seeds!r})"

    def near_stats(self) -> dict[str, int]:
        """The counters of this process's near cache. They are all 0 if there is none."""
        near = self._near_caches.get(os.getpid())
        return near.stats() if near else dict.fromkeys(COUNTERS, 0)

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

    def _near_cache(self) -> NearCache | None:
        """This process's near cache, if the client is to have one."""
        if not self._near_size or self._closed:
            return None
        near = self._near = self._near_caches.get(os.getpid()) or self._open_near_cache()
        return near

    def _open_near_cache(self) -> NearCache | None:
        if sys.is_finalizing():
            return None
        try:
            created = NearCache(self._near_size, self._routes, self._credentials)
        except OSError:
            return None  # out of threads or descriptors; the next read tries again
        weakref.finalize(self, created.close)
        # A process of multiprocessing runs only these finalizers when it ends.
        if finalize := getattr(sys.modules.get("multiprocessing.util"), "Finalize", None):
            finalize(self, created.close, exitpriority=0)
        near = self._near_caches.setdefault(created.pid, created)  # another thread may win the race
        if near is not created or self._closed:
            created.stop()
        return near
