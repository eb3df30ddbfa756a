"""The C client, called through ctypes, against real nodes that stop and start."""

import contextlib
import itertools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import zmq
from c_client import CallError, CClient, load
from helpers import GROUP, TIMEOUT, Hammer, sleep_for, value_of

from covey.testing import Port, wait_until

pytestmark = pytest.mark.unsanitized  # Python cannot load a sanitized library


@pytest.fixture
def open_client(binary, cleanup):
    def open_one(endpoints):
        client = CClient(load(binary), endpoints)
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
    client = open_client(cluster.endpoints[:known])

    def writer(name):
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


def test_no_thread_fails_or_reads_an_old_value_while_owners_crash(start, open_client):
    cluster = start(3, near_lease="300ms")
    client = open_client(cluster.endpoints)
    client.set_near_cache(1 << 20)
    keys = [next(cluster.keys_of(name)).encode() for name in "abc"]

    def reader(key):
        def read():
            assert client.get(key) != b"deleted"

        return read

    for key in keys:
        client.set(key, b"deleted")
        wait_until(lambda key=key: client.is_hit(key), "a copy")
    cluster["b"].kill()
    for key in keys:
        cluster["a"].client.delete(GROUP, key)
    with Hammer(*map(reader, keys * 2)) as hammer:
        hammer.wait_for_rounds(20)
        cluster["b"].start()
        cluster["c"].kill()
        hammer.wait_for_rounds(20)
        wait_until(lambda: client.is_hit(keys[1]), "a copy from the restarted node")


def test_a_frozen_owner_is_waited_for_once(start, open_client):
    cluster = start(3, settings={"down_after": "2s"}, near_lease="300ms")
    key = next(cluster.keys_of("b")).encode()
    client = open_client([cluster["a"].endpoint])
    client.set_near_cache(1 << 20)
    wait_until(lambda: client.is_hit(key), "a copy")
    cluster["b"].freeze()
    sleep_for(0.3)
    assert not client.is_hit(key)
    cluster["a"].client.set(GROUP, key, b"new")
    assert all(client.get(key) == b"new" for _ in range(1000))  # each failover takes 2 s


def test_keys_cover_every_connection(start, binary, tmp_path, cleanup):
    for name in ("cluster", "reader"):
        subprocess.run([binary, "keygen", name], cwd=tmp_path, check=True, capture_output=True)
    security = {"key": "cluster.key_secret", "read": ["reader.key"]}
    cluster = start(3, settings={"security": security}, near_lease="10s")
    client = CClient(load(binary), cluster.endpoints[:1])
    cleanup.callback(client.close)
    client.set_near_cache(1 << 20)
    with ThreadPoolExecutor(4) as threads:
        for ping in [threads.submit(client.ping) for _ in range(4)]:
            with pytest.raises(CallError, match="needs a key"):
                ping.result()
    client.set_keys(tmp_path / "reader.key_secret", tmp_path / "cluster.key")
    for name in "abc":
        key = next(cluster.keys_of(name)).encode()
        assert [client.is_hit(key) for _ in range(2)] == [False, True]


def run_scene(name, binary):
    """Runs a scene of c_client_scenes.py in a process of its own, which it may limit or fork."""
    command = [sys.executable, Path(__file__).with_name("c_client_scenes.py"), name, binary]
    done = subprocess.run(command, capture_output=True, text=True, timeout=4 * TIMEOUT, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("scene", ["first_call", "reconnect", "near_cache", "many_clients"])
def test_out_of_descriptors_it_says_so_and_recovers(binary, scene):
    run_scene(scene, binary)


def test_a_forked_child_fails_plainly_and_leaves_the_parent_alone(binary):
    run_scene("fork", binary)
