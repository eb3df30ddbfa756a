"""How both clients run an operation that is written once.

An operation is a generator. It yields each thing that it must wait for, and returns its result. A
driver does the waiting, and throws into the generator whatever is raised meanwhile.
"""

import asyncio
import inspect
import itertools
import time
from collections.abc import Awaitable, Callable, Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ._request import Request

T = TypeVar("T")

_CLEANUP_TIMEOUT = 1.0
_POLL_INTERVAL = 0.0005
_UNTIL_SHARE = 4
_HITS_PER_TURN = 500

_hits = itertools.count(1)


class Cleanup(NamedTuple):
    """A request with a short timeout, because an exception or a cancellation waits for it."""

    request: Request


class Backoff(NamedTuple):
    """A pause before another attempt. Gives False if the call's timeout has passed `since`."""

    seconds: float
    since: float


class Until(NamedTuple):
    """A short wait for another thread. It uses up the call's timeout, and at most a quarter."""

    is_over: Callable[[], bool]
    limit: float

    def wait(self, limit: float, sleep: Callable[[float], None]) -> float:
        """Returns the time that it took."""
        began = time.monotonic()
        while (waited := time.monotonic() - began) < limit and not self.is_over():
            sleep(_POLL_INTERVAL)
        return min(waited, limit)

    async def wait_async(self, limit: float) -> float:
        began = time.monotonic()
        while (waited := time.monotonic() - began) < limit and not self.is_over():
            await asyncio.sleep(_POLL_INTERVAL)
        return min(waited, limit)


class Compute(NamedTuple):
    """A call of the application's function. Gives its result."""

    function: Callable[[], Any]


# The requests in a list run concurrently. The step ends when each has its result or its error.
Step: TypeAlias = list[Request] | Cleanup | Backoff | Until | Compute
Steps: TypeAlias = Generator[Step, Any, T]


def run(steps: Steps[T], send: Callable[[list[Request], float], None], timeout: float) -> T:
    resume: Callable[[Any], Step] = steps.send
    outcome: Any = None
    failure = None
    try:
        while True:
            step = resume(outcome)
            try:
                resume, outcome = steps.send, None
                if isinstance(step, list):
                    send(step, timeout)
                elif isinstance(step, Cleanup):
                    send([step.request], min(timeout, _CLEANUP_TIMEOUT))
                elif isinstance(step, Compute):
                    outcome = _refuse_coroutine(step.function())
                elif isinstance(step, Until):
                    timeout -= step.wait(min(step.limit, timeout / _UNTIL_SHARE), time.sleep)
                elif outcome := time.monotonic() + step.seconds < step.since + timeout:
                    time.sleep(step.seconds)
            except BaseException as error:
                resume, outcome = steps.throw, error
                failure = failure or error
    except StopIteration as end:
        result: T = end.value
        return result
    except RuntimeError as error:
        # A generator turns the application's StopIteration into this.
        if isinstance(failure, StopIteration) and error.__cause__ is failure:
            raise failure from None
        raise
    finally:
        steps.close()


async def run_async(
    steps: Steps[T], send: Callable[[list[Request], float], Awaitable[None]], timeout: float
) -> T:
    resume: Callable[[Any], Step] = steps.send
    outcome: Any = None
    step = None
    try:
        while True:
            step = resume(outcome)
            try:
                resume, outcome = steps.send, None
                if isinstance(step, list):
                    await send(step, timeout)
                elif isinstance(step, Cleanup):
                    await send([step.request], min(timeout, _CLEANUP_TIMEOUT))
                elif isinstance(step, Compute):
                    outcome = step.function()
                    if inspect.isawaitable(outcome):
                        outcome = await outcome
                elif isinstance(step, Until):
                    timeout -= await step.wait_async(min(step.limit, timeout / _UNTIL_SHARE))
                elif outcome := time.monotonic() + step.seconds < step.since + timeout:
                    await asyncio.sleep(step.seconds)
            except BaseException as error:
                resume, outcome = steps.throw, error
    except StopIteration as end:
        result: T = end.value
    finally:
        steps.close()
    if step is None and is_turn_over():
        await asyncio.sleep(0)
    return result


def is_turn_over() -> bool:
    """Counts a call that has not waited. Every so often it must, or a task that polls a key in its
    near cache would keep the loop from running the task that writes it."""
    return not next(_hits) % _HITS_PER_TURN


def _refuse_coroutine(result: object) -> object:
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("a blocking call cannot await an async function; use covey.AsyncClient")
    return result
