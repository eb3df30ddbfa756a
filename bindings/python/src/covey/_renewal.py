"""Renews the claims of the computations that run in this process.

One system thread does it, so a function that blocks its event loop or gevent's hub keeps its claim.
The thread waits for no reply, so a silent node delays no other claim's renewal.
"""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ._errors import CoveyError
from ._threads import new_lock, running_loop, start_thread, unpatched

HOLD = 3.0  # seconds for which a claim outlives its last renewal
INTERVAL = 0.8

_sleep = unpatched(time, "sleep")


@dataclass(eq=False)
class _Renewal:
    send: Callable[[], object]
    loop: asyncio.AbstractEventLoop | None  # the one that runs the computation
    due_at: float


class _Renewer:
    """It has no lock: each use of `renewals` is one atomic step."""

    def __init__(self) -> None:
        self.renewals: set[_Renewal] = set()
        self._wakeup = new_lock()

    def add(self, renewal: _Renewal) -> None:
        self.renewals.add(renewal)
        with contextlib.suppress(RuntimeError):  # a wakeup is pending already
            self._wakeup.release()

    def run(self) -> None:
        while True:
            if not self.renewals:
                self._wakeup.acquire()
            _sleep(INTERVAL / 4)
            self._send_due(time.monotonic())

    def _send_due(self, now: float) -> None:
        for renewal in self.renewals.copy():
            # A task whose loop has stopped may never finish, so its claim must lapse.
            if renewal.due_at <= now and (renewal.loop is None or renewal.loop.is_running()):
                renewal.due_at = now + INTERVAL
                with contextlib.suppress(CoveyError):  # the client is closed, or cannot connect
                    renewal.send()


# By pid: a forked child has no thread, and must not keep its parent's claims alive.
_renewers: dict[int, _Renewer] = {}


@contextlib.contextmanager
def renewing(send: Callable[[], object]) -> Iterator[None]:
    """Calls `send`, which must not block, about every INTERVAL for the length of the `with`."""
    renewer = _renewers.get(os.getpid()) or _start_renewer()
    renewal = _Renewal(send, running_loop(), time.monotonic() + INTERVAL)
    try:
        renewer.add(renewal)
        yield
    finally:
        renewer.renewals.discard(renewal)


def _start_renewer() -> _Renewer:
    created = _Renewer()
    renewer = _renewers.setdefault(os.getpid(), created)  # another thread may win the race
    if renewer is created:
        try:
            start_thread(renewer.run)
        except OSError:
            del _renewers[os.getpid()]  # a late fill is still kept; the next claim tries again
    return renewer
