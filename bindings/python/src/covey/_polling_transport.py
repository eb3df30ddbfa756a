"""What the transports share that poll in a thread of their own."""

from collections import deque
from collections.abc import Callable

from ._connection import Connection
from ._curve import Credentials
from ._threads import Wakeup
from ._transport import D, Transport


class PollingTransport(Transport[D]):
    def __init__(self, dispatcher: D, credentials: Credentials | None) -> None:
        """Raises OSError."""
        super().__init__(dispatcher, credentials)
        self.stopping = False
        self.stopped = False  # the loop will run no callback that is posted from now on
        self._posted: deque[Callable[[], None]] = deque()
        self._scheduled_reads: set[Connection] = set()
        self._callbacks: dict[int, Callable[[], None]] = {}
        wakeup = Wakeup()
        self._wakeup: Wakeup | None = wakeup
        self._wakeup_descriptor = wakeup.descriptor
        self._watch(wakeup.descriptor, wakeup.clear)

    def post(self, callback: Callable[[], None]) -> None:
        self._posted.append(callback)
        self.wake()

    def wake(self) -> None:
        if wakeup := self._wakeup:
            wakeup.send()

    def stop(self) -> None:
        """Takes no lock, since it may be called by the garbage collector or a signal handler."""
        self.stopping = True
        self.wake()

    def _run_posted(self) -> None:
        while self._posted:
            self._posted.popleft()()

    def _run_scheduled_reads(self) -> None:
        while self._scheduled_reads:
            self._read(self._scheduled_reads.pop())

    def _watch(self, descriptor: int, callback: Callable[[], None]) -> None:
        self._callbacks[descriptor] = callback

    def _unwatch(self, descriptor: int) -> None:
        del self._callbacks[descriptor]

    def _schedule_read(self, connection: Connection) -> None:
        self._scheduled_reads.add(connection)
