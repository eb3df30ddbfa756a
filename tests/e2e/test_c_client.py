"""The C client, called through ctypes, against real nodes that stop and start."""

import contextlib
import ctypes
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import zmq
from helpers import GROUP, TIMEOUT, Hammer, sleep_for, value_of

from covey.testing import Port, wait_until

pytestmark = pytest.mark.unsanitized  # Python cannot load a sanitized library


class Bytes(ctypes.Structure):
    _fields_ = (("data", ctypes.c_char_p), ("size", ctypes.c_size_t))


def bytes_of(data):
    return Bytes(data, len(data))


class CallError(Exception):
    pass


class CClient:
    def __init__(self, library, endpoints):
        self._library = library
        self._client = ctypes.c_void_p()
        self._check("open", ",".join(endpoints).encode(), ctypes.byref(self._client))
        self.set_timeout(TIMEOUT)

    def close(self):
        self._library.covey_client_close(self._client)

    def set_timeout(self, seconds):
        self._library.covey_client_set_timeout(self._client, int(seconds * 1000))

    def set_routing(self, routes):
        self._library.covey_client_set_routing(self._client, routes)

    def ping(self):
        self._check("ping", self._client)

    def set(self, key, value):
        self._write("set", bytes_of(key), bytes_of(value), ctypes.c_uint64(0))

    def delete(self, key):
        self._write("delete", ctypes.byref(bytes_of(key)), ctypes.c_size_t(1))

    def _write(self, name, *arguments):
        self._check(name, self._client, GROUP.encode(), *arguments, None)

    def _check(self, name, *arguments):
        error = ctypes.create_string_buffer(4096)  # a status, and then the message
        if getattr(self._library, f"covey_client_{name}")(*arguments, error):
            raise CallError(error.raw[ctypes.sizeof(ctypes.c_int) :].split(b"\0")[0].decode())


@pytest.fixture
def open_client(binary, cleanup):
    def open_one(endpoints):
        client = CClient(ctypes.CDLL(str(Path(binary).parent / "libcovey.so")), endpoints)
        cleanup.callback(client.close)
        client.ping()
        return client

    return open_one


@pytest.mark.parametrize(("nodes", "known"), [(1, 1), (3, 1), (3, 3)])
def test_orderly_restarts_fail_no_write_and_leave_no_deleted_value(
    start, open_client, nodes, known
):
    cluster = start(nodes)
    deleted = []

    def writer(name):
        client = open_client(cluster.endpoints[:known])
        keys = (f"{name}-{number}".encode() for number in itertools.count())

        def write():
            key = next(keys)
            client.set(key, b"old")
            client.delete(key)
            deleted.append(key)

        return write

    with Hammer(*map(writer, "wxyz")) as hammer:
        for node in itertools.islice(itertools.cycle(cluster), 6):
            hammer.wait_for_rounds(20)
            node.restart()
            cluster.settle()
        hammer.wait_for_rounds(20)
    for first in range(0, len(deleted), 1000):
        keys = deleted[first : first + 1000]
        assert cluster["a"].client.get_many(GROUP, keys) == {key: value_of(key) for key in keys}


def test_a_goodbye_to_an_idle_client_makes_its_next_set_wait(start, open_client):
    node = start(1)["a"]
    client = open_client([node.endpoint])
    node.stop()
    with ThreadPoolExecutor(1) as thread:
        write = thread.submit(client.set, b"k", b"new")
        node.start()
        write.result()
    assert node.client.get(GROUP, "k") == b"new"


def test_writes_fail_at_once_when_the_node_has_not_come_back(start, open_client):
    node = start(1)["a"]
    client = open_client([node.endpoint])
    client.set(b"k", b"old")
    client.set_timeout(0.3)
    node.stop()
    with pytest.raises(CallError, match="the write was not sent"):
        client.set(b"k", b"new")
    sleep_for(0.3)
    client.set_timeout(3600)
    with pytest.raises(CallError, match="nothing listening"):
        client.delete(b"k")


def test_a_delete_outlasts_a_crash_of_its_only_node(start, open_client):
    cluster = start(2)
    key = next(cluster.keys_of("b")).encode()
    client = open_client([cluster["a"].endpoint])
    client.set_routing(False)
    client.set(key, b"old")
    cluster["b"].freeze()
    with ThreadPoolExecutor(1) as thread:
        delete = thread.submit(client.delete, key)
        wait_until(lambda: cluster["a"].counter(GROUP, "deletes"), "the delete to arrive")
        cluster["a"].kill()
        cluster["b"].thaw()
        cluster["a"].start()
        delete.result()
    assert cluster["b"].client.get(GROUP, key) == value_of(key)


def test_the_client_works_through_a_zeromq_proxy(covey, start, cleanup):
    node = start(1)["a"]
    port = cleanup.enter_context(Port())
    context = zmq.Context()

    def forward():
        with context.socket(zmq.ROUTER) as front, context.socket(zmq.DEALER) as back:
            front.bind(port.endpoint)
            back.connect(node.endpoint)
            listening.set()
            with contextlib.suppress(zmq.ContextTerminated):
                zmq.proxy(front, back)

    listening = threading.Event()
    cleanup.enter_context(ThreadPoolExecutor(1)).submit(forward)
    cleanup.callback(context.term)
    assert listening.wait(TIMEOUT)
    covey("set", GROUP, "k", "v", at=port)
    assert covey("get", GROUP, "k", at=port).stdout == b"v"


def test_the_command_line_waits_for_a_node_that_is_not_back_yet(start_plain, covey):
    node = start_plain(1)["a"]
    node.stop()

    with ThreadPoolExecutor(1) as thread:
        delete = thread.submit(covey, "delete", GROUP, "key", at=node)
        sleep_for(0.2)
        node.start()
        delete.result()

    assert node.counter(GROUP, "deletes") == 1
