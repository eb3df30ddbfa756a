"""The loop of a near cache's thread. It has a connection of its own to each node, and always reads.

A write waits until this thread has confirmed its recall, and the thread needs the GIL for that.
Python would give it the GIL only after 5 ms, each time that it has let go. So a caller that is busy
with hits looks at `has_work`, and sleeps while that is true.
"""

import ctypes
import logging
import math
import select
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable

from ._connection import Connection
from ._curve import Credentials
from ._lease_dispatcher import LeaseDispatcher
from ._routes import Routes
from ._threads import Wakeup
from ._transport import Transport

END_TIMEOUT = 0.1  # for the nodes to confirm that they have their leases back

_POLLFD = struct.Struct("ihh")


class _Poll:
    """poll(2), whose outcome other threads can see before its caller has the GIL again.

    They could not ask the system themselves. That lets go of the GIL for an instant, and to do so
    often starves every thread that waits for it: each time, its 5 ms begin anew.
    """

    def __init__(self) -> None:
        self._poll = ctypes.CDLL(None).poll
        self._poll.argtypes = ctypes.c_void_p, ctypes.c_ulong, ctypes.c_int
        self._arrays = b"", bytearray()  # as it was passed, and as the kernel has left it

    def has_events(self) -> bool:
        """True from the moment that a descriptor is readable until the next `wait`."""
        before, after = self._arrays
        return before != after

    def wait(self, descriptors: Iterable[int], timeout: float) -> list[int]:
        before = b"".join(_POLLFD.pack(each, select.POLLIN, 0) for each in descriptors)
        after = bytearray(before)
        array = ctypes.byref(ctypes.c_char.from_buffer(after))
        milliseconds = -1 if timeout == math.inf else math.ceil(max(timeout, 0) * 1000)
        self._arrays = before, after
        self._poll(array, len(after) // _POLLFD.size, milliseconds)
        return [descriptor for descriptor, _, events in _POLLFD.iter_unpack(after) if events]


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
        self._poll = _Poll()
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
