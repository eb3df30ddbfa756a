"""A server that makes Python functions the sources of cache groups."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import zmq
import zmq.asyncio

from ._auth import Authenticator
from ._codecs import BYTES, Codec, checked_codec
from ._curve import KeyFile
from ._endpoints import with_scheme
from ._loads import LoadHandler, Source
from ._protocol import MAX_FRAME, Seconds, seconds

F = TypeVar("F", bound=Callable[[Any], Any])

_LINGER_MS = 1000


class Loader:
    """Answers the loads of groups whose source is `{type: zmq, endpoint: ...}`.

    Up to `concurrency` calls run at once: plain functions on threads, async ones on the loader's
    event loop. Once stopped, it gives the running ones `grace` seconds to finish. With `key`, its
    own .key_secret file, it admits only the public keys in `allow`: files, or folders of them.
    """

    def __init__(
        self,
        endpoint: str,
        *,
        concurrency: int = 64,
        grace: Seconds = 5.0,
        key: KeyFile | None = None,
        allow: KeyFile | Iterable[KeyFile] = (),
    ) -> None:
        if key is None and allow:
            raise ValueError("allow needs key=, the loader's own .key_secret file")
        if concurrency < 1:
            raise ValueError(f"concurrency is at least 1, not {concurrency}")
        self.endpoint = with_scheme(endpoint)
        """Where it listens. Once it does, a port given as `*` has been filled in."""
        self._auth = None if key is None else Authenticator(key, allow)
        self._concurrency = concurrency
        self._grace = seconds(grace)
        self._sources: dict[str, Source] = {}
        self._stop_requested = False
        self._wakeup: Callable[[], object] | None = None
        self._thread: threading.Thread | None = None

    def group(
        self, name: str, *, batch: bool = False, codec: Codec[Any] = BYTES
    ) -> Callable[[F], F]:
        """A decorator for the function that loads the group's keys.

        The function takes a key as bytes, and returns its value, None if there is no such key, or
        `Loaded(value, ttl)`. With `batch` it takes a list of keys and returns a dict of such
        results, in which an exception fails one key. A raised exception becomes `source_error`.
        """
        if not isinstance(name, str):
            raise TypeError('give the group\'s name: @loader.group("users")')
        checked_codec(codec)

        def register(function: F) -> F:
            if name in self._sources:
                raise ValueError(f"the group {name!r} already has a function")
            self._sources[name] = Source(name, function, batch, codec)
            return function

        return register

    def serve(self) -> None:
        """Serves until `stop` is called. Raises OSError if it cannot listen."""
        asyncio.run(self.serve_async())

    async def serve_async(self) -> None:
        """Like `serve`, on the running event loop, whose connections the functions may share."""
        await self._serve(lambda: None)

    def start(self) -> None:
        """Serves on a thread of its own, and returns once it listens."""
        listening: Future[None] = Future()

        def run() -> None:
            try:
                asyncio.run(self._serve(lambda: listening.set_result(None)))
            except Exception as error:
                if listening.done():
                    raise
                listening.set_exception(error)

        self._stop_requested = False
        thread = threading.Thread(target=run, name="covey-loader", daemon=True)
        thread.start()
        listening.result()
        self._thread = thread

    def stop(self) -> None:
        """Ends `serve`, from any thread or a signal handler. After `start`, joins its thread."""
        self._stop_requested = True
        if wakeup := self._wakeup:
            with contextlib.suppress(RuntimeError):  # the loop has just closed
                wakeup()
        thread = self._thread
        if thread and thread is not threading.current_thread():
            thread.join()
            self._thread = None

    def __enter__(self) -> "Loader":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    async def _serve(self, on_listening: Callable[[], None]) -> None:
        if self._wakeup:
            raise RuntimeError("this loader is already serving")
        loop = asyncio.get_running_loop()
        stopped = asyncio.Event()
        self._wakeup = lambda: loop.call_soon_threadsafe(stopped.set)
        if self._stop_requested:  # another thread called `stop` before `_wakeup` was set
            stopped.set()
        try:
            with zmq.asyncio.Context() as context, context.socket(zmq.ROUTER) as socket:
                async with self._auth.secure(socket) if self._auth else contextlib.nullcontext():
                    self._listen(socket)
                    on_listening()
                    await self._handle_requests(socket, stopped)
        finally:
            self._wakeup = None
            self._stop_requested = False

    def _listen(self, socket: zmq.asyncio.Socket) -> None:
        socket.set(zmq.LINGER, _LINGER_MS)
        socket.set(zmq.MAXMSGSIZE, MAX_FRAME)
        socket.set(zmq.BACKLOG, 1024)  # a whole cluster may connect at once
        socket.set(zmq.IPV6, self.endpoint.startswith("tcp://["))
        try:
            socket.bind(self.endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            reason = zmq.strerror(error.errno or 0)
            raise OSError(error.errno, f"cannot listen on {self.endpoint}: {reason}") from None
        if self.endpoint.endswith((":*", ":0")):
            self.endpoint = socket.get_string(zmq.LAST_ENDPOINT)

    async def _handle_requests(self, socket: zmq.asyncio.Socket, stopped: asyncio.Event) -> None:
        executor = ThreadPoolExecutor(self._concurrency, "covey-load")
        handler = LoadHandler(self._sources, executor, self._concurrency)
        running: set[asyncio.Task[None]] = set()

        async def reply(envelope: list[bytes], request: bytes) -> None:
            frame = await handler.reply_to(request)
            if not socket.closed:  # a load that ends while being cancelled can get here after close
                await socket.send_multipart([*envelope, frame])

        async def accept() -> None:
            try:
                while True:
                    *envelope, request = await socket.recv_multipart()
                    task = asyncio.create_task(reply(envelope, request))
                    running.add(task)
                    task.add_done_callback(running.discard)
                    await asyncio.sleep(0)  # recv does not yield while requests are queued
            finally:
                stopped.set()

        accepting = asyncio.create_task(accept())
        try:
            await stopped.wait()
            # Later requests go unanswered: when the socket closes, the node tries another loader.
            if not accepting.cancel():
                accepting.result()
            if running:
                await asyncio.wait(running, timeout=self._grace)
        finally:
            for task in (accepting, *running):
                task.cancel()
            executor.shutdown(wait=False, cancel_futures=True)
