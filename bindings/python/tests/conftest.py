"""Most tests here run twice: with `Client`, and with `AsyncClient` behind a blocking adapter."""

import asyncio
import contextlib
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest
import zmq
from computations import GROUPS, emptied
from helpers import GROUP, TIMEOUT, Origin

import covey
from covey._request import GREETING_ID
from covey.testing import Cluster, Port


class BlockingAdapter:
    """Runs the methods of an AsyncClient or an AsyncGroup on a loop in another thread."""

    def __init__(self, inner, loop):
        self._inner, self._loop = inner, loop

    def __getattr__(self, name):
        def call(*arguments, **options):
            result = getattr(self._inner, name)(*arguments, **options)
            if inspect.iscoroutine(result):
                return asyncio.run_coroutine_threadsafe(result, self._loop).result()
            return BlockingAdapter(result, self._loop)

        return call


@pytest.fixture(scope="session")
def background_loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield loop
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request, background_loop):
    """connect(endpoints, **options) gives a client of either kind."""

    def make(endpoints, **options):
        options.setdefault("timeout", TIMEOUT)
        if request.param == "blocking":
            client = covey.Client(endpoints, **options)
        else:
            client = BlockingAdapter(covey.AsyncClient(endpoints, **options), background_loop)
        return clients.enter_context(contextlib.closing(client))

    with contextlib.ExitStack() as clients:
        yield make


@pytest.fixture
def source():
    with Origin() as origin:
        yield origin


@pytest.fixture
def cluster(source):
    """Three nodes. GROUP loads from `source`, and "plain" has no source."""
    groups = {GROUP: {"source": source.source(batch=1000), "hot_lease": 0}, "plain": {}}
    with Cluster(groups, settings={"workers": 1, "down_after": "2s"}) as running:
        yield running
        source.release()


@pytest.fixture(scope="module")
def nodes():
    """Three nodes for a whole module. None of their groups has a source."""
    with Cluster(GROUPS, settings={"workers": 1}) as running:
        yield running


@pytest.fixture
def cache(connect, nodes):
    return connect(emptied(nodes).endpoints)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


class FakeNode:
    """A node whose replies the test writes, for the failures that a real one rarely shows."""

    def __init__(self, port):
        self.endpoint = port.endpoint
        self.socket = zmq.Context.instance().socket(zmq.ROUTER)
        self.socket.rcvtimeo, self.socket.linger = TIMEOUT * 1000, 1000
        self.socket.bind(self.endpoint)

    def receive(self):
        """The next request that is not a ping, without its id. Answers a client's greeting."""
        while True:
            self._sender, frame = self.socket.recv_multipart()
            self.request_id, *request = msgpack.unpackb(frame)
            if request[0] != "ping":
                return request
            if self.request_id == GREETING_ID:
                self.send(self.request_id, "ok", {"version": covey.__version__, "goodbye": True})

    def send(self, *message):
        """Sends to the client that was heard from last."""
        self.socket.send_multipart([self._sender, msgpack.packb(message)])

    def respond(self, *reply):
        """Answers and returns the next request that is not a ping. With no reply, disconnects."""
        request = self.receive()
        if reply:
            self.send(self.request_id, *reply)
        else:
            self.socket.close()
        return request

    def close(self):
        self.socket.close()


@pytest.fixture
def fake_node():
    with Port() as port, contextlib.closing(FakeNode(port)) as node:
        yield node
