"""A `Pool` that also serves callers that must not block: the renewer, and any event loop."""

import asyncio
import contextlib
import functools
import os
import time

from ._handshake import diagnose, needs_diagnosis
from ._pool import Pool
from ._request import Request
from ._thread_transport import ThreadTransport
from ._transport import when_all_end


class SharedPool(Pool):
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
            if self.pid == os.getpid():
                transport.post(lambda: transport.dispatcher.abandon(requests, time.monotonic()))
            raise
        if any(map(needs_diagnosis, requests)):
            await asyncio.to_thread(diagnose, requests, self._credentials)
