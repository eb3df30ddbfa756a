"""Shared by the tests of computed values: the groups of `nodes`, and slow functions."""

import contextlib
import itertools
import subprocess
import sys
import threading

from helpers import TIMEOUT

from covey.testing import wait_until

GROUPS = {
    "plain": {},
    "timed": {"ttl": "1h"},
    "small": {"max_value": 100},
    "revalidated": {"stale_while_revalidate": "1h"},
    "forgiving": {"stale_if_error": "1h"},
    "django": {"ttl": "1h", "max_value": "1MiB"},
}


def emptied(cluster):
    for group in GROUPS:
        cluster["a"].client.flush(group)
    return cluster


class Held:
    """A function that counts its calls, and returns or raises `outcome` once it is released."""

    def __init__(self, outcome):
        self.outcome = outcome
        self.calls = 0
        self._numbers = itertools.count(1)
        self._released = threading.Event()
        self.release = self._released.set

    def __call__(self):
        self.calls = next(self._numbers)
        assert self._released.wait(TIMEOUT)
        if isinstance(self.outcome, BaseException):
            raise self.outcome
        return self.outcome

    def wait_for_call(self):
        wait_until(lambda: self.calls, "the function to be called")


def never():
    raise AssertionError("the value was computed again")


@contextlib.contextmanager
def parking(cluster, group, count=1):
    """On leaving, waits until that many more claims are waiting for a computation."""
    wanted = cluster.counter(group, "coalesced") + count
    yield
    wait_until(lambda: cluster.counter(group, "coalesced") >= wanted, "the claims to wait")


@contextlib.contextmanager
def python(*arguments):
    """A Python process with pipes, which is killed at the end."""
    with subprocess.Popen(
        [sys.executable, "-u", *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()
