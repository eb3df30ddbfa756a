"""The loop of a near cache's thread. It has a connection of its own to each node, and always reads.

A write waits until this thread has confirmed its recall, and the thread needs the GIL for that.
Python would give it the GIL only after 5 ms, each time that it has let go. So a caller that is busy
with hits looks at `has_work`, and sleeps while that is true.
"""

import logging
import time
from collections.abc import Callable

from ._curve import Credentials
from ._lease_dispatcher import LeaseDispatcher
from ._polling_transport import PollingTransport
from ._routes import Routes
from ._system import VisiblePoll

END_TIMEOUT = 0.1  # for the nodes to confirm that they have their leases back


class LeaseTransport(PollingTransport[LeaseDispatcher]):
    def __init__(
        self, routes: Routes, credentials: Credentials | None, clock: Callable[[], float]
    ) -> None:
        """Raises OSError."""
        super().__init__(LeaseDispatcher(routes, self, clock), credentials)
        self._poll = VisiblePoll()
        self.has_work = self._poll.has_events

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
        self._run_posted()
        self._run_scheduled_reads()
