"""Authenticates a loader's clients: a ZAP handler (ZeroMQ RFC 27) for its socket's context."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable

import zmq
import zmq.asyncio
from zmq.utils import z85

from ._curve import KeyFile, read_allowed, read_pair


class Authenticator:
    def __init__(self, key: KeyFile, allow: KeyFile | Iterable[KeyFile]) -> None:
        self._pair = read_pair(key)
        self._allowed = read_allowed(allow)
        if not self._allowed:
            raise ValueError("a loader with a key needs allow=, with the cluster's .key file")

    @contextlib.asynccontextmanager
    async def secure(self, socket: zmq.asyncio.Socket) -> AsyncIterator[None]:
        """Bind the socket inside this block. After the block, every handshake fails."""
        socket.set(zmq.ZAP_DOMAIN, b"covey")
        socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
        socket.set(zmq.CURVE_SERVER, 1)
        socket.set(zmq.CURVE_SECRETKEY, self._pair.secret)
        with socket.context.socket(zmq.REP) as handler:
            handler.set(zmq.LINGER, 0)
            handler.bind("inproc://zeromq.zap.01")
            task = asyncio.create_task(self._handle_requests(handler))
            try:
                yield
            finally:
                task.cancel()

    async def _handle_requests(self, handler: zmq.asyncio.Socket) -> None:
        while True:
            version, request_id, *_, mechanism, key = await handler.recv_multipart()
            allowed = mechanism == b"CURVE" and z85.encode(key) in self._allowed
            status = b"200" if allowed else b"400"
            await handler.send_multipart([version, request_id, status, b"", b"", b""])
