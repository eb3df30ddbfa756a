"""What a near cache needs of the system, and Python's own wrappers do not offer.

To let go of the GIL for an instant, and to do so often, starves every thread that waits for it:
each time, its wait of 5 ms begins anew. So a caller that is busy with hits must not do that.
"""

import contextlib
import ctypes
import math
import mmap
import select
import struct
import sys
from collections.abc import Callable, Iterable

_POLLFD = struct.Struct("ihh")
_MADV_WIPEONFORK = 18


class VisiblePoll:
    """poll(2), whose outcome other threads can see before its caller has the GIL again."""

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


def core_yielder() -> Callable[[], object]:
    """sched_yield(2), as a function that keeps the GIL."""
    return ctypes.PyDLL(None).sched_yield


def cell_wiped_on_fork() -> "memoryview[float] | None":
    """A float that the kernel sets to 0 in a forked child, also if no fork hook runs."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # before Linux 4.14
            page = mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE)
            page.madvise(_MADV_WIPEONFORK)
            return memoryview(page).cast("d")
    return None
