"""Real threads, and a way to wait for one, whether or not gevent has patched the process.

The library's own threads are always the system's. A greenlet would live on in a forked child, and
would stop whenever its hub did. So these threads use only the unpatched functions, and only a
caller's wait depends on gevent. That is decided at each call, since patching may come at any time.
"""

import _thread
import asyncio
import contextlib
import importlib
import os
import select
import signal
import sys
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol


def unpatched(module: ModuleType, name: str) -> Any:
    """A member of the standard library, as it was before any monkey-patching."""
    if monkey := sys.modules.get("gevent.monkey"):
        return monkey.get_original(module.__name__, name)
    if patcher := sys.modules.get("eventlet.patcher"):
        return getattr(patcher.original(module.__name__), name)
    return getattr(module, name)


new_lock = unpatched(_thread, "allocate_lock")
new_poll = unpatched(select, "poll")
thread_id: Callable[[], int] = unpatched(_thread, "get_ident")
_start_new_thread = unpatched(_thread, "start_new_thread")
_read, _write, _close = (unpatched(os, name) for name in ("read", "write", "close"))


def start_thread(function: Callable[[], object]) -> None:
    """Starts a thread that takes no signals and that an exit does not wait for. Raises OSError."""

    def run() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        function()

    try:
        _start_new_thread(run, ())
    except RuntimeError as error:
        raise OSError(str(error)) from error


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def uses_gevent() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    # Another thread may be halfway through importing the module.
    is_patched = monkey and getattr(monkey, "is_module_patched", None)
    return bool(is_patched and (is_patched("socket") or is_patched("threading")))


class Waiter(Protocol):
    """One caller waits, and any thread wakes it, once."""

    def wake(self) -> None: ...

    def wait(self, timeout: float) -> bool:
        """False if the time ran out."""


class _ThreadWaiter:
    def __init__(self) -> None:
        self._lock = new_lock()
        self._lock.acquire()

    def wake(self) -> None:
        self._lock.release()

    def wait(self, timeout: float) -> bool:
        return bool(self._lock.acquire(True, timeout))


class _GreenletWaiter:
    def __init__(self) -> None:
        self._loop = importlib.import_module("gevent").get_hub().loop
        self._event = importlib.import_module("gevent.event").Event()

    def wake(self) -> None:
        with contextlib.suppress(ValueError, AttributeError):  # the hub has been destroyed
            self._loop.run_callback_threadsafe(self._event.set)

    def wait(self, timeout: float) -> bool:
        return bool(self._event.wait(timeout))


def new_waiter() -> Waiter:
    return _GreenletWaiter() if uses_gevent() else _ThreadWaiter()


class Wakeup:
    """A pipe that ends another thread's poll.

    It closes when the last reference goes, so no thread can write to a reused descriptor.
    """

    def __init__(self) -> None:
        self.descriptor, self._write_end = os.pipe()
        for end in (self.descriptor, self._write_end):
            os.set_blocking(end, False)
            weakref.finalize(self, _close, end).atexit = False

    def send(self) -> None:
        try:
            _write(self._write_end, b"\0")
        except BlockingIOError:
            return  # a full pipe wakes the thread as well

    def clear(self) -> None:
        _read(self.descriptor, 4096)
