"""The blocking client's calls. All the threads of a process share one connection to each node.

A call posts its requests to the transport's thread and waits. That costs two thread switches, so a
call that finds the transport idle first borrows the sockets and tries for a quick reply itself.

An exception such as KeyboardInterrupt can strike between any two steps of a call. So a caller takes
the lock only by `with`, and does all else by posting.
"""

import asyncio
import contextlib
import functools
import os
import sys
import time

from ._connection import FAST_REPLY_TIMEOUT, Connection
from ._curve import Credentials
from ._errors import UnavailableError
from ._handshake import diagnose, needs_diagnosis
from ._request import Request
from ._routes import Routes
from ._thread_transport import ThreadTransport
from ._threads import Waiter, new_lock, new_waiter, start_thread, thread_id, uses_gevent
from ._transport import when_all_end

_FORK_CHECK_INTERVAL = 1.0


class Pool:
    """Belongs to one process. It has no thread and no descriptor until its first call."""

    def __init__(self, routes: Routes, credentials: Credentials | None) -> None:
        self.pid = os.getpid()
        self._routes = routes
        self._credentials = credentials
        self._transport: ThreadTransport | None = None
        self._start_lock = new_lock()
        self._closed = False
        self._borrowers: set[int] = set()  # the threads that hold the transport's lock, or soon may
        self._own_thread: int | None = None

    def run(self, requests: list[Request], timeout: float) -> None:
        """Returns when each request has its result or its error."""
        if not requests:
            return
        caller = thread_id()
        if caller in self._borrowers or caller == self._own_thread or sys.is_finalizing():
            self._run_apart(requests, timeout)
            return
        try:
            transport = self._transport or self._start()
        except UnavailableError:  # Python 3.12 starts no thread once it has begun to exit
            self._run_apart(requests, timeout)
            return
        now = time.monotonic()
        try:
            waiter = None
            if not self._borrowers and transport.is_idle() and not uses_gevent():
                try:
                    self._borrowers.add(caller)
                    with transport.lock:
                        if route := self._fast_route(transport, requests, now):
                            waiter = _exchange(transport, route, timeout, now)
                            if waiter is None:
                                return
                finally:
                    self._borrowers.discard(caller)
            self._wait(transport, waiter or _submit(transport, requests, timeout, now))
        except BaseException:
            self._abandon(transport, requests)
            raise
        diagnose(requests, self._credentials)

    def submit(self, requests: list[Request], timeout: float) -> ThreadTransport:
        """Hands the requests to the pool's thread, and does not wait for them."""
        transport = self._transport or self._start()
        submit = transport.dispatcher.submit
        transport.post(functools.partial(submit, requests, timeout, time.monotonic()))
        if transport.stopped:
            transport.run_posted()
        return transport

    async def run_async(self, requests: list[Request], timeout: float) -> None:
        """`run` for a task. The connections belong to no loop, so loops may come and go."""
        if not requests:
            return
        loop = asyncio.get_running_loop()
        all_ended = asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # the loop is closed
                loop.call_soon_threadsafe(all_ended.set)

        when_all_end(requests, wake)
        transport = self.submit(requests, timeout)
        try:
            await all_ended.wait()
        except BaseException:
            self._abandon(transport, requests)
            raise
        if any(map(needs_diagnosis, requests)):
            await asyncio.to_thread(diagnose, requests, self._credentials)

    def close(self) -> None:
        """Has the thread fail the calls in flight, close the connections and end."""
        if self.pid == os.getpid():
            self._closed = True
            if transport := self._transport:
                transport.stop()

    def _abandon(self, transport: ThreadTransport, requests: list[Request]) -> None:
        if self.pid == os.getpid():
            transport.post(lambda: transport.dispatcher.abandon(requests, time.monotonic()))
            transport.wake()  # an exception may have cut short an earlier wakeup

    def _start(self) -> ThreadTransport:
        """Each racing caller starts a thread, and all but the first of those end at once."""
        outcome: list[ThreadTransport | OSError] = []
        started = new_waiter()
        try:
            start_thread(functools.partial(self._run_thread, outcome, started))
        except OSError as error:
            outcome.append(error)
        else:
            self._wait(None, started)
        if isinstance(outcome[0], OSError):
            raise UnavailableError(f"the client cannot start: {outcome[0]}") from outcome[0]
        return outcome[0]

    def _run_thread(self, outcome: list[ThreadTransport | OSError], started: Waiter) -> None:
        try:
            with self._start_lock:
                if running := self._transport:
                    outcome.append(running)
                    return
                transport = ThreadTransport(self._routes, self._credentials)
                self._transport, self._own_thread = transport, thread_id()
                outcome.append(transport)
        except OSError as error:
            outcome.append(error)
            return
        finally:
            started.wake()
        if self._closed:
            transport.stop()
        try:
            transport.run()
        finally:
            self._own_thread, self._transport = None, None  # a later call starts afresh

    def _fast_route(
        self, transport: ThreadTransport, requests: list[Request], now: float
    ) -> dict[Connection, Request] | None:
        """A ready connection of its own for each request, if there is one."""
        if self._routes.is_refresh_due(now) or not transport.lend(now):
            return None
        route = {}
        for request in requests:
            endpoint = self._routes.choose(request.owner, now)
            if not endpoint or not transport.dispatcher.is_ready(endpoint):
                return None
            connection = transport.connections[endpoint]
            if connection in route or not connection.is_up(request.write):
                return None
            route[connection] = request
        return route

    def _wait(self, transport: ThreadTransport | None, waiter: Waiter) -> None:
        if transport and transport.stopped:
            transport.run_posted()
        while not waiter.wait(_FORK_CHECK_INTERVAL):
            if self.pid != os.getpid():  # a greenlet lives on in the child, but the thread is gone
                raise UnavailableError("the process forked during the call")

    def _run_apart(self, requests: list[Request], timeout: float) -> None:
        """Runs a call on connections of its own, when the pool's thread cannot serve it.

        That is in a signal handler or a finalizer which has interrupted a holder of the lock, and
        while the interpreter exits.
        """
        try:
            transport = ThreadTransport(self._routes, self._credentials)
        except OSError as error:
            raise UnavailableError(f"the client cannot start: {error}") from error
        ended: list[bool] = []
        when_all_end(requests, lambda: ended.append(True))
        transport.dispatcher.submit(requests, timeout, time.monotonic())
        transport.run(until=lambda: bool(ended))


def _submit(
    transport: ThreadTransport, requests: list[Request], timeout: float, now: float
) -> Waiter:
    waiter = new_waiter()
    when_all_end(requests, waiter.wake)
    transport.post(functools.partial(transport.dispatcher.submit, requests, timeout, now))
    return waiter


def _exchange(
    transport: ThreadTransport, route: dict[Connection, Request], timeout: float, now: float
) -> Waiter | None:
    """Sends the requests, and reads replies for as long as they are quick and plain results.

    Returns None if all were. Otherwise the transport's thread takes over the rest.
    """
    try:
        for connection, request in route.items():
            connection.send(request.frame(timeout, transport.routes.nodes_tell_refusals))
        for connection, request in route.items():
            if not connection.receive_result(request):
                break
            if len(route) > 1 and time.monotonic() - now > FAST_REPLY_TIMEOUT:
                break
        else:
            return None
    except BaseException:
        _hand_over(transport, route, timeout, now)
        raise
    return _hand_over(transport, route, timeout, now)


def _hand_over(
    transport: ThreadTransport, route: dict[Connection, Request], timeout: float, sent_at: float
) -> Waiter | None:
    rest = {each.endpoint: request for each, request in route.items() if not request.answered}
    if not rest:
        return None

    def adopt() -> None:
        for endpoint, request in rest.items():
            transport.dispatcher.adopt(request, timeout, endpoint, sent_at)

    if (now := time.monotonic()) - sent_at >= FAST_REPLY_TIMEOUT:
        transport.note_slow_loan(now)
    waiter = new_waiter()
    when_all_end(list(rest.values()), waiter.wake)
    transport.post(adopt)
    return waiter
