"""The loop of a near cache's thread. It has a connection of its own to each node, and always reads.

A write waits until this thread has confirmed its recall, and the thread needs the GIL for that.
Python would give it the GIL only after 5 ms, each time that it has let go. So a caller that is busy
with hits looks at `has_work`, and sleeps while that is true.
"""

import logging
import time
from collections import deque
from collections.abc import Callable

from ._connection import Connection
from ._curve import Credentials
from ._lease_dispatcher import LeaseDispatcher
from ._routes import Routes
from ._system import VisiblePoll
from ._threads import Wakeup
from ._transport import Transport

END_TIMEOUT = 0.1  # for the nodes to confirm that they have their leases back


class LeaseTransport(Transport[LeaseDispatcher]):
    def __init__(
        self, routes: Routes, credentials: Credentials | None, clock: Callable[[], float]
    ) -> None:
        """Raises OSError."""
        super().__init__(LeaseDispatcher(routes, self, clock), credentials)
        self.stopping = self.stopped = False
        self._posted: deque[Callable[[], None]] = deque()
        self._scheduled_reads: set[Connection] = set()
        self._callbacks: dict[int, Callable[[], None]] = {}
        self._poll = VisiblePoll()
        self.has_work = self._poll.has_events
        wakeup = Wakeup()
        self._wakeup: Wakeup | None = wakeup
        self._watch(wakeup.descriptor, wakeup.clear)

    def post(self, callback: Callable[[], None]) -> None:
        self._posted.append(callback)
        self.wake()

    def wake(self) -> None:
        if wakeup := self._wakeup:
            wakeup.send()

    def stop(self) -> None:
        self.stopping = True
        self.wake()

    def run(self) -> None:
        """Runs until `stop`. Then it gives the leases back and closes the connections."""
        try:
            due_at = 0.0
            while not self.stopping:
                self._serve(due_at)
                due_at = self.dispatcher.tick(time.monotonic())
            self.dispatcher.close()
            deadline = time.monotonic() + END_TIMEOUT
            while self.dispatcher.is_ending() and time.monotonic() < deadline:
                self._serve(deadline)
        except Exception:
            logging.getLogger("covey").exception("the near cache's thread failed")
        finally:
            self.stopping = True
            self._shut_down()
            self._callbacks.clear()
            self._wakeup, self.stopped = None, True

    def _serve(self, until: float) -> None:
        """Waits for events, at most until then, and passes them to the dispatcher."""
        timeout = 0 if self._scheduled_reads else until - time.monotonic()
        ready = self._poll.wait(self._callbacks, timeout)
        for callback in [self._callbacks[descriptor] for descriptor in ready]:
            callback()
        while self._posted:
            self._posted.popleft()()
        while self._scheduled_reads:
            self._read(self._scheduled_reads.pop())

    def _watch(self, descriptor: int, callback: Callable[[], None]) -> None:
        self._callbacks[descriptor] = callback

    def _unwatch(self, descriptor: int) -> None:
        del self._callbacks[descriptor]

    def _schedule_read(self, connection: Connection) -> None:
        self._scheduled_reads.add(connection)
