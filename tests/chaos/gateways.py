"""Writes over HTTP. Each has a thread and a connection, so that none waits for another."""

import contextlib
import http.client
import json
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

from covey.testing import Cluster, Port

from .checker import LATENESS
from .history import History, Key, Write


class Gateways(contextlib.ExitStack):
    """Make it before the cluster starts. Closing it waits for the writes that are open."""

    def __init__(self, cluster: Cluster, history: History) -> None:
        super().__init__()
        self._history = history
        self._addresses = {}
        for node in cluster:
            address = f"127.0.0.1:{self.enter_context(Port()).number}"
            self._addresses[node.name] = node.listing["http"] = address
        self._threads = self.enter_context(ThreadPoolExecutor(32))

    def send(self, write: Write, key: Key, value: bytes | None = None) -> None:
        """The write's operation is the method."""
        self._threads.submit(self._exchange, write, key, value)

    def _exchange(self, write: Write, key: Key, value: bytes | None) -> None:
        request = write.request
        path = f"/cache/{key.group}/{quote(key.name)}?timeout_ms={request.timeout * 1000:.0f}"
        address, timeout = self._addresses[request.node], request.timeout + LATENESS
        with contextlib.closing(http.client.HTTPConnection(address, timeout=timeout)) as gateway:
            try:
                gateway.request(request.operation, path, value)
                result = json.load(gateway.getresponse())
            except (OSError, http.client.HTTPException):
                return
        write.unreached = frozenset(result.get("unreached", ()))
        request.end, request.status = self._history.now(), result["status"]
