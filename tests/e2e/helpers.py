"""Shared by the tests: a source that counts its loads, a raw client, and ways to wait."""

import asyncio
import contextlib
import itertools
import os
import re
import socket
import threading
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import msgpack
import zmq

import covey
from covey.testing import Port, wait_until

CONF = Path(__file__).parents[2] / "conf"
GROUP = "things"
TIMEOUT = 60  # seconds; long enough that only a bug reaches it
TIMEOUT_OPTION = {"timeout_ms": TIMEOUT * 1000}
MIB = 1024 * 1024
SANITIZER = os.environ.get("COVEY_SANITIZER")


def scaled(count):
    """A number of keys or rounds, cut to a fifth under TSan. It makes a node up to ten times
    slower, and reports a race from one pass over the code, even if the race did no harm."""
    return count // 5 if SANITIZER == "thread" else count


def as_bytes(key):
    return key if isinstance(key, bytes) else str(key).encode()


def value_of(key):
    """What an Origin holds for a key until it is told otherwise."""
    return b"value of " + as_bytes(key)


class Origin:
    """A loader that counts its loads and can hold them up.

    `origin[key] = ...` takes what a loader may give: a value, None, `Loaded` or an exception.
    A load reads its value first and is held afterwards, as a slow query's snapshot is.
    """

    def __init__(self, groups=(GROUP,)):
        self.default = value_of
        self._values = {}
        self._loads = Counter()
        self._gate = None
        self._port = Port()
        self.endpoint = self._port.endpoint
        self._loader = covey.Loader(self.endpoint, concurrency=10_000, grace=0)
        for group in groups:
            self._loader.group(group, batch=True)(self._load)
        self.start = self._loader.start
        self.die = self._loader.stop

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.die()
        self._port.close()

    def __setitem__(self, key, value):
        self._values[as_bytes(key)] = value

    def source(self, **settings):
        return {"type": "zmq", "endpoint": self.endpoint, "timeout": f"{TIMEOUT}s"} | settings

    def loads(self, key=None):
        """How many loads have begun, of one key or of all."""
        return self._loads[None if key is None else as_bytes(key)]

    def wait_for_loads(self, count):
        wait_until(lambda: self.loads() >= count, f"{count} loads")

    def hold(self):
        """Loads that begin from now on wait for `release`."""
        self._gate = Future()

    def let_new_loads_pass(self):
        """Returns the function that releases those that are held already."""
        gate, self._gate = self._gate, None
        return lambda: gate.set_result(None)

    def release(self):
        if self._gate:
            self.let_new_loads_pass()()

    async def _load(self, keys):
        gate = self._gate
        found = {key: self._values.get(key, self.default) for key in keys}
        found = {key: value(key) if callable(value) else value for key, value in found.items()}
        self._loads.update(keys)
        self._loads[None] += len(keys)
        if gate:
            await asyncio.shield(asyncio.wrap_future(gate))
        return found


class Dealer:
    """A bare socket: no retry, no routing, and as many requests in flight as a test likes."""

    def __init__(self, endpoint, kind=zmq.DEALER, **options):
        self.socket = zmq.Context.instance().socket(kind)
        defaults = {"linger": 0, "sndhwm": 0, "rcvhwm": 0, "rcvtimeo": TIMEOUT * 1000}
        for name, value in (defaults | options).items():
            setattr(self.socket, name, value)
        self.socket.connect(endpoint)
        self._ids = itertools.count(1)
        self._early = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *request):
        """Sends [id, *request] and returns the id."""
        request_id = next(self._ids)
        self.socket.send(msgpack.packb([request_id, *request]))
        return request_id

    def receive(self):
        return msgpack.unpackb(self.socket.recv())

    def reply(self, request_id):
        """(status, result) for one request. Other replies are kept until they are asked for."""
        while request_id not in self._early:
            reply_id, status, result = self.receive()
            assert reply_id not in self._early, "a request got two replies"
            self._early[reply_id] = status, result
        return self._early.pop(request_id)

    def call(self, *request):
        return self.reply(self.send(*request))

    def result(self, *request):
        """The result of a request that must succeed."""
        status, result = self.call(*request)
        assert status == "ok", result
        return result

    def has_replied(self, request_id):
        """Whether the reply had come by the time that the node answered a later ping."""
        self.call("ping")
        return request_id in self._early

    def is_drained(self):
        """Whether no reply is left over."""
        self.call("ping")
        return not self._early


class Hammer:
    """Calls each function over and over on a thread of its own, for the length of a `with`.

    The first exception ends that thread and is raised at the end.
    """

    def __init__(self, *functions):
        self._functions = functions
        self._stop = threading.Event()
        self.rounds = [0] * len(functions)

    def __enter__(self):
        self._threads = ThreadPoolExecutor(len(self._functions))
        self._runs = [self._threads.submit(self._run, *each) for each in enumerate(self._functions)]
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._threads.shutdown()
        for run in self._runs:
            run.result()

    def wait_for_rounds(self, count):
        """Waits until every function has run `count` more times, or one has failed."""
        goals = [done + count for done in self.rounds]
        wait_until(
            lambda: (
                any(run.done() for run in self._runs)
                or all(done >= goal for done, goal in zip(self.rounds, goals, strict=True))
            ),
            f"{count} more rounds",
        )

    def _run(self, index, function):
        while not self._stop.is_set():
            function()
            self.rounds[index] += 1


class ClosingServer:
    """A server that closes every connection at once, and counts them."""

    def __enter__(self):
        self.connections = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                with self._listener.accept()[0]:
                    self.connections += 1


def eventually(call):
    """The result of a call that fails while a node or its source is still starting."""

    def attempt():
        with contextlib.suppress(covey.UnavailableError, covey.SourceError):
            return [call()]

    return wait_until(attempt, "a call to succeed")[0]


def take(count, items):
    return list(itertools.islice(items, count))


def wait_for_counter(where, name, count, group=GROUP):
    """`where` is a node or a cluster."""
    wait_until(lambda: where.counter(group, name) >= count, f"{name} to reach {count}")


def wait_for_all(nodes, key, value):
    for node in nodes:
        wait_until(lambda node=node: node.client.get(GROUP, key) == value, f"{key} to be {value}")
    assert {node.client.get(GROUP, key) for node in nodes} == {value}


def member(node, name):
    """What `node` says of the member called `name`."""
    return next(each for each in node.client.cluster()["nodes"] if each["name"] == name)


def wait_for_state(node, name, state):
    wait_until(lambda: member(node, name)["state"] == state, f"{node.name} to see {name} {state}")


def make_hot(node, key):
    """Reads a key of another node until `node` holds a hot copy."""
    wait_until(lambda: node.client.get_with_meta(GROUP, key).via == "hot", f"{key} to get hot")


def sleep_for(seconds):
    """Only for tests of time itself, such as expiry, which still pass if the sleep runs long."""
    time.sleep(seconds)


def threads_named(node, name):
    """Their folders in /proc."""
    found = []
    for task in Path(f"/proc/{node.pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # it has just ended
            if (task / "comm").read_text() == f"{name}\n":
                found.append(task)
    return found


def resident_bytes(node, field="VmRSS"):
    status = Path(f"/proc/{node.pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+) kB", status)[1]) * 1024


class Holder(Dealer):
    """A bare client with a lease. It confirms nothing unless it is told to."""

    def __init__(self, endpoint, **options):
        super().__init__(endpoint, **options)
        self.lease = None
        self.recalls = []
        self.extra = None  # the fourth element of the last reply

    def __exit__(self, *_):
        """A node that stops would wait for the lease."""
        if self.lease:
            self.send("end_lease", self.lease)
        self.socket.close(linger=1000)

    def receive(self):
        while (reply := msgpack.unpackb(self.socket.recv()))[0] is None:
            assert reply[1] == "recall"
            self.recalls.append(reply[2])
        self.extra = reply[3] if len(reply) > 3 else None
        return reply[:3]

    def take_lease(self):
        self.lease = wait_until(lambda: self.result("lease", None, 0)["lease"], "a lease")
        return self

    def keep(self, key, group=GROUP):
        """Gets the key under the lease, and returns how many milliseconds it may be kept."""
        self.call("get", group, key, {"lease": self.lease})
        return self.extra["keep_ms"][0] if self.extra else 0

    def next_recall(self):
        return self.recalls.pop(0) if self.recalls else msgpack.unpackb(self.socket.recv())[2]

    def confirm(self, recall):
        return self.result("lease", self.lease, recall["serial"])
