"""Who may connect to a loader: a ZAP handler (ZeroMQ RFC 27) for its socket's context."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable

import zmq
import zmq.asyncio
from zmq.utils import z85

from ._curve import KeyFile, read_allowed, read_pair


class Guard:
    def __init__(self, key: KeyFile, allow: KeyFile | Iterable[KeyFile]) -> None:
        self._pair = read_pair(key)
        self._allowed = read_allowed(allow)
        if not self._allowed:
            raise ValueError("a loader with a key needs allow=, with the cluster's .key file")

    @contextlib.asynccontextmanager
    async def protect(self, socket: zmq.asyncio.Socket) -> AsyncIterator[None]:
        """Bind the socket within this. Afterwards, every handshake fails."""
        socket.set(zmq.ZAP_DOMAIN, b"covey")
        socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
        socket.set(zmq.CURVE_SERVER, 1)
        socket.set(zmq.CURVE_SECRETKEY, self._pair.secret)
        with socket.context.socket(zmq.REP) as handler:
            handler.set(zmq.LINGER, 0)
            handler.bind("inproc://zeromq.zap.01")
            answering = asyncio.create_task(self._answer(handler))
            try:
                yield
            finally:
                answering.cancel()

    async def _answer(self, handler: zmq.asyncio.Socket) -> None:
        while True:
            version, request, *_, mechanism, key = await handler.recv_multipart()
            admitted = mechanism == b"CURVE" and z85.encode(key) in self._allowed
            status = b"200" if admitted else b"400"
            await handler.send_multipart([version, request, status, b"", b"", b""])
