"""The blocking client's transport: a loop for a thread of its own, whose sockets can be borrowed.

Whoever holds `lock` may use the sockets. The loop holds it except while it polls. Only the loop
changes the dispatcher, so an exception that interrupts a caller cannot leave it half changed.
"""

import logging
import select
import time
from collections.abc import Callable

from ._curve import Credentials
from ._dispatcher import TICK, Dispatcher
from ._polling_transport import PollingTransport
from ._routes import Routes
from ._threads import new_lock, new_poll

# For this long after a loan, the loop reads the sockets at intervals and does not poll them.
# Polling would wake it for each of the borrower's replies.
_QUIET_AFTER_LOAN = 1.0
_QUIET_READ_INTERVAL = 0.05
_NO_LOANS_AFTER_DELAY = 1.0  # after a borrower's slow reply has kept another caller waiting


class ThreadTransport(PollingTransport[Dispatcher]):
    def __init__(self, routes: Routes, credentials: Credentials | None) -> None:
        """Raises OSError."""
        self._poll_all, self._poll_wakeup = new_poll(), new_poll()
        super().__init__(Dispatcher(routes, self), credentials)
        self.routes = routes
        self.lock = new_lock()
        self._poll_wakeup.register(self._wakeup_descriptor, select.POLLIN)
        self._polling = False
        self._wants_lock = False  # locks are unfair, so borrowers must stand back
        self._timeout: float | None = 0  # of the next or present poll
        self._tick_at = 0.0
        self._lent_at = -_QUIET_AFTER_LOAN
        self._lent = False  # since the loop last read the sockets
        self._quiet = False
        self._no_loans_until = 0.0

    def post(self, callback: Callable[[], None]) -> None:
        self._posted.append(callback)
        if self._polling:
            self._polling = False  # one wakeup is enough
            self.wake()

    def is_idle(self) -> bool:
        return not (self._wants_lock or self._posted or self.stopping or self.dispatcher.is_busy())

    def lend(self, now: float) -> bool:
        """True if the caller, which holds the lock, may use the sockets."""
        if now < self._no_loans_until or not self.is_idle():
            return False
        self._lent, self._lent_at = True, now
        if not self._quiet:
            self.wake()
        return True

    def note_slow_loan(self, now: float) -> None:
        if self._posted:
            self._no_loans_until = now + _NO_LOANS_AFTER_DELAY

    def run(self, until: Callable[[], bool] = lambda: False) -> None:
        """Runs the loop until `stop` or the condition, and closes the connections."""
        reason = "the client was closed"
        try:
            while not (self.stopping or until()):
                self._run_once()
        except Exception as error:
            reason = f"the client's thread failed: {error!r}"
            logging.getLogger("covey").exception("the client's thread failed")
        finally:
            self.stopping = self.stopped = True
            self.run_posted(reason)

    def run_posted(self, reason: str = "the client was closed") -> None:
        """After the loop has stopped, fails the requests that were posted too late for it."""
        with self.lock:
            try:
                self._run_posted()
            finally:
                self._shut_down(reason)
                self._wakeup = None
                self._callbacks.clear()

    def _run_once(self) -> None:
        poll = self._poll_wakeup if self._quiet else self._poll_all
        self._polling = True
        timeout = 0 if self._posted else self._timeout
        ready = poll.poll(None if timeout is None else timeout * 1000)
        self._polling, self._wants_lock = False, True
        with self.lock:
            self._wants_lock = False
            callbacks = [self._callbacks[descriptor] for descriptor, _ in ready]
            self._run_posted()  # first, as it may hand over a request whose reply is waiting
            for callback in callbacks:
                callback()
            now = time.monotonic()
            if self._lent or now >= self._tick_at:
                self._lent = False
                for connection in list(self.connections.values()):
                    self._read_events(connection)
            if now >= self._tick_at:
                self._tick_at = now + TICK
                self.dispatcher.tick(now)
            self._run_scheduled_reads()
            busy = self.dispatcher.is_busy()
            self._quiet = not busy and now - self._lent_at < _QUIET_AFTER_LOAN
            idle_timeout = _QUIET_READ_INTERVAL if self._quiet else None
            self._timeout = self._tick_at - now if busy else idle_timeout

    def _watch(self, descriptor: int, callback: Callable[[], None]) -> None:
        super()._watch(descriptor, callback)
        self._poll_all.register(descriptor, select.POLLIN)

    def _unwatch(self, descriptor: int) -> None:
        super()._unwatch(descriptor)
        self._poll_all.unregister(descriptor)
