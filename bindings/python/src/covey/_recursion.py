"""Refuses a computation that needs its own key. It would wait for its own claim for ever.

The keys being computed are kept in a context variable. So each thread, greenlet and task has its
own, and a task that a computation starts inherits them.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from ._routes import Routes


@dataclass
class _Computation:
    routes: Routes
    group: str
    key: bytes
    running: bool = True  # a task may outlive the computation that started it


_enclosing: ContextVar[tuple[_Computation, ...]] = ContextVar("covey_computations", default=())


def refuse_recursion(routes: Routes, group: str, key: bytes) -> None:
    for each in _enclosing.get():
        is_same_key = each.running and each.key == key and each.group == group
        # Two clients may reach one cluster, and two clusters may have the same key.
        if is_same_key and not set(routes.endpoints()).isdisjoint(each.routes.endpoints()):
            name = key.decode(errors="replace")
            raise RecursionError(
                f"the computation of the key {name!r:.200} in group {group} needs that same key"
            )


@contextlib.contextmanager
def computing(routes: Routes, group: str, key: bytes) -> Iterator[None]:
    computation = _Computation(routes, group, key)
    token = _enclosing.set((*_enclosing.get(), computation))
    try:
        yield
    finally:
        computation.running = False
        with contextlib.suppress(ValueError):  # an abandoned task is collected in another context
            _enclosing.reset(token)
