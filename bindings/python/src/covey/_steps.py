"""How both clients run an operation that is written once.

An operation is a generator. It yields each thing that it must wait for, and returns its result. A
driver does the waiting, and throws into the generator whatever is raised meanwhile.
"""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable, Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ._request import Request

T = TypeVar("T")

_CLEANUP_TIMEOUT = 1.0


class Cleanup(NamedTuple):
    """A request with a short timeout, because an exception or a cancellation waits for it."""

    request: Request


class Backoff(NamedTuple):
    """A pause before another attempt. Gives False if the call's timeout has passed `since`."""

    seconds: float
    since: float


class Compute(NamedTuple):
    """A call of the application's function. Gives its result."""

    function: Callable[[], Any]


# The requests in a list run concurrently. The step ends when each has its result or its error.
Step: TypeAlias = list[Request] | Cleanup | Backoff | Compute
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
                elif outcome := time.monotonic() + step.seconds < step.since + timeout:
                    await asyncio.sleep(step.seconds)
            except BaseException as error:
                resume, outcome = steps.throw, error
    except StopIteration as end:
        result: T = end.value
        return result
    finally:
        steps.close()


def _refuse_coroutine(result: object) -> object:
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("a blocking call cannot await an async function; use covey.AsyncClient")
    return result
