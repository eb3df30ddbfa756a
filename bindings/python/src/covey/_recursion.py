"""Finds the calls that would wait for ever, for a claim that cannot end until they have.

The keys being computed are kept in a context variable. So each thread, greenlet and task has its
own, and a task that a computation starts inherits them.
"""

import asyncio
import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from ._routes import Routes
from ._threads import running_loop


@dataclass
class _Computation:
    routes: Routes
    group: str
    key: bytes
    pid: int  # a pool's worker may have been forked during the computation, and outlives it
    running: bool = True  # a task may outlive the computation that started it


_enclosing: ContextVar[tuple[_Computation, ...]] = ContextVar("covey_computations", default=())


def refuse_recursion(routes: Routes, group: str, key: bytes) -> None:
    for each in _enclosing.get():
        is_same_key = each.key == key and each.group == group
        is_running = each.running and each.pid == os.getpid()
        # Two clients may reach one cluster, and two clusters may have the same key.
        if (
            is_same_key
            and is_running
            and not set(routes.endpoints()).isdisjoint(each.routes.endpoints())
        ):
            name = key.decode(errors="replace")
            raise RecursionError(
                f"the computation of the key {name!r:.200} in group {group} needs that same key"
            )


@contextlib.contextmanager
def computing(routes: Routes, group: str, key: bytes) -> Iterator[None]:
    computation = _Computation(routes, group, key, os.getpid())
    token = _enclosing.set((*_enclosing.get(), computation))
    try:
        yield
    finally:
        computation.running = False
        with contextlib.suppress(ValueError):  # an abandoned task is collected in another context
            _enclosing.reset(token)


# The keys that each loop's tasks hold a claim on, or may be given one for at any moment.
_claiming: Counter[tuple[asyncio.AbstractEventLoop | None, str, bytes]] = Counter()


@contextlib.contextmanager
def task_claiming(group: str, key: bytes) -> Iterator[None]:
    claim = running_loop(), group, key
    _claiming[claim] += 1
    try:
        yield
    finally:
        _claiming[claim] -= 1
        if not _claiming[claim]:
            del _claiming[claim]


def task_is_claiming(group: str, key: bytes) -> bool:
    """True if a blocking call would keep that task from running, since it is made on its loop."""
    return bool(_claiming) and (running_loop(), group, key) in _claiming
