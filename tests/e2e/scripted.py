"""An HTTP server that sends the very bytes that a test gives it, however wrong they are."""

import contextlib
import itertools
import socket
import socketserver
import struct
import threading
from collections import defaultdict
from dataclasses import dataclass
from http.client import parse_headers


def response(*headers, code=200, body=b"value"):
    lines = [f"HTTP/1.1 {code} Whatever", *headers]
    lines += [f"Content-Length: {len(body)}"] * (code != 304)
    return "\r\n".join([*lines, "", ""]).encode() + body * (code != 304)


@dataclass
class Closing:
    """Bytes after which the connection is closed, or reset."""

    data: bytes = b""
    reset: bool = False


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError):
            is_reused = False
            while line := self.rfile.readline():
                request = parse_headers(self.rfile)
                request.method, target, _ = line.decode().split()
                request.is_reused, is_reused = is_reused, True
                reply = self.server.reply_to(target.removeprefix("/"), request)
                if isinstance(reply, Closing):
                    self.close_with(reply)
                    return
                self.wfile.write(reply)

    def close_with(self, reply):
        self.wfile.write(reply.data)
        if reply.reset:
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.request.close()


class ScriptedServer(socketserver.ThreadingTCPServer):
    """`server[path] = reply`, where a reply is bytes, a Closing or a function of the request."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.requests = defaultdict(list)
        self._replies = {}
        self._numbers = itertools.count()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def __setitem__(self, path, reply):
        self._replies[path] = reply

    def add(self, reply):
        """Gives a new key with that reply."""
        key = f"k{next(self._numbers)}"
        self[key] = reply
        return key

    def source(self, **settings):
        return {"type": "http", "url": self.url + "/{key}"} | settings

    def reply_to(self, path, request):
        self.requests[path].append(request)
        reply = self._replies.get(path, response(code=404))
        return reply(request) if callable(reply) else reply
