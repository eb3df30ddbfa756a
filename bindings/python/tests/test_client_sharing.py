"""One client shared by threads, processes and tasks."""

import asyncio
import contextlib
import gc
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import GROUP, TIMEOUT, value_of

import covey
from covey._async_transport import AsyncTransport
from covey._pool import Pool
from covey._request import Request
from covey._routes import Routes
from covey.testing import Port, wait_until


def connections_to(node):
    """The number of TCP connections that this process has open to the node."""
    port = f":{int(node.endpoint.rpartition(':')[2]):04X}"
    ours = set()
    for path in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # it has been closed since the listing
            ours.add(str(path.readlink()))
    rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
    return len({row[9] for row in rows if row[2].endswith(port) and f"socket:[{row[9]}]" in ours})


def test_threads_get_their_own_replies(connect, cluster):
    cache = connect(cluster.endpoints)

    def work(thread):
        for number in range(100):
            key = f"{thread}-{number}"
            assert cache.get(GROUP, key) == value_of(key)
            cache.set("plain", thread, key)
            assert cache.get("plain", thread) == key.encode()

    with ThreadPoolExecutor(16) as threads:
        list(threads.map(work, range(16)))


def test_connections_are_reused_and_closed(connect, cluster):
    node = cluster["a"]
    before = connections_to(node)
    cache = connect(node.endpoint, route=False)

    for number in range(20):
        with ThreadPoolExecutor(1) as short_lived:
            short_lived.submit(cache.get, GROUP, number).result()

    assert connections_to(node) == before + 1
    cache.close()
    wait_until(lambda: connections_to(node) == before, "the connection to close")


FORK_SCRIPT = """
import asyncio, os, sys, covey
blocking = covey.Client(sys.argv[1], timeout=60)
asynchronous = covey.AsyncClient(sys.argv[1], timeout=60)

def work(name):
    for number in range(50):
        key = f"{name}-{number}"
        assert blocking.get("things", key) == b"value of " + key.encode()
    assert asyncio.run(asynchronous.get("things", name)) == b"value of " + name.encode()

work("before")
children = []
for name in ("first", "second", "idle"):
    if not (child := os.fork()):
        if name != "idle":
            work(name)
            blocking.close()
        sys.exit()
    children.append(child)
work("during")
assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
work("after")
"""


def test_parent_and_children_work_after_a_fork_and_exit_without_closing(cluster, source):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORK_SCRIPT]
    done = subprocess.run(
        [*command, cluster["a"].endpoint], capture_output=True, timeout=TIMEOUT, check=False
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert source.loads() == 5 * 51


def test_forty_threads_share_connections_and_wait_for_no_slow_key(cluster, source):
    before = [connections_to(node) for node in cluster]
    cache = cluster.client()
    cache.cluster()
    cache.get(GROUP, "cached")
    source.hold()

    with ThreadPoolExecutor(40) as threads:
        values = threads.map(lambda number: cache.get(GROUP, number), range(40))
        try:
            source.wait_for_loads(41)
            assert cache.get(GROUP, "cached") == value_of("cached")
            assert [connections_to(node) - 1 for node in cluster] == before
        finally:
            source.release()
        assert list(values) == [value_of(number) for number in range(40)]


def test_a_client_that_is_dropped_closes_its_connection(cluster):
    node = cluster["a"]
    before = connections_to(node)
    cache = covey.Client(node.endpoint, timeout=TIMEOUT)
    cache.ping()

    del cache
    gc.collect()

    wait_until(lambda: connections_to(node) == before, "the connection to close")


def test_thousands_of_requests_in_one_run(cluster):
    routes = Routes(cluster.endpoints, True)
    requests = [Request(None, "set", "plain", key, b"", write=True) for key in range(3000)]
    with contextlib.closing(Pool(routes, None)) as pool:
        pool.run(requests, TIMEOUT)
    assert all(request.answered and not request.error for request in requests)


def test_the_token_of_a_cancelled_claim_is_released(fake_node):
    async def main():
        with contextlib.closing(AsyncTransport(Routes(fake_node.endpoint, False), None)) as client:
            claim = asyncio.create_task(client.run([Request(None, "claim", GROUP, b"k")], TIMEOUT))
            await asyncio.to_thread(fake_node.receive)
            claim.cancel()
            await asyncio.wait([claim])
            fake_node.send(fake_node.request_id, "ok", {"token": b"late"})
            return await asyncio.to_thread(fake_node.receive)

    assert asyncio.run(main())[:4] == ["release", GROUP, b"k", b"late"]


def test_the_token_of_an_interrupted_claim_is_released(fake_node, threads):
    def interrupt():
        fake_node.receive()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    with contextlib.ExitStack() as cleanup:
        handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        cleanup.callback(signal.signal, signal.SIGUSR1, handler)
        pool = Pool(Routes(fake_node.endpoint, False), None)
        cleanup.callback(pool.close)
        threads.submit(interrupt)
        with pytest.raises(KeyboardInterrupt):
            pool.run([Request(None, "claim", GROUP, b"k")], TIMEOUT)
        fake_node.send(fake_node.request_id, "ok", {"token": b"late"})

        assert fake_node.receive()[:4] == ["release", GROUP, b"k", b"late"]


def test_a_second_token_after_failover_is_released_while_the_client_is_idle(fake_node, threads):
    with Port() as port, contextlib.closing(type(fake_node)(port)) as second:
        claim = Request(None, "claim", GROUP, b"k")
        routes = Routes([fake_node.endpoint, second.endpoint], False)
        with contextlib.closing(Pool(routes, None)) as pool:
            run = threads.submit(pool.run, [claim], TIMEOUT)
            fake_node.receive()
            second.respond("ok", {"token": b"kept"})
            run.result()
            fake_node.send(fake_node.request_id, "ok", {"token": b"late"})

            assert fake_node.receive()[:4] == ["release", GROUP, b"k", b"late"]
    assert (claim.result, claim.answered) == ({"token": b"kept"}, True)


def test_concurrent_tasks_share_one_connection(cluster):
    node = cluster["a"]
    before = connections_to(node)

    async def main():
        async with covey.AsyncClient(node.endpoint, timeout=TIMEOUT, route=False) as cache:
            values = await asyncio.gather(*(cache.get(GROUP, number) for number in range(3000)))
            assert connections_to(node) == before + 1
            return values

    assert asyncio.run(main()) == [value_of(number) for number in range(3000)]


def test_cancelling_a_get_does_not_affect_the_others(cluster, source):
    async def main():
        async with covey.AsyncClient(cluster.endpoints, timeout=TIMEOUT) as cache:
            source.hold()
            gets = [asyncio.create_task(cache.get(GROUP, number // 2)) for number in range(20)]
            await asyncio.to_thread(source.wait_for_loads, 10)
            for get in gets[::2]:
                get.cancel()
            await asyncio.wait(gets[::2])
            source.release()

            assert all(get.cancelled() for get in gets[::2])
            assert await asyncio.gather(*gets[1::2]) == [value_of(number) for number in range(10)]
            assert await cache.get(GROUP, "later") == value_of("later")

    asyncio.run(main())


def test_an_async_client_refuses_a_second_running_loop(cluster, background_loop):
    cache = covey.AsyncClient(cluster.endpoints, timeout=TIMEOUT)
    asyncio.run_coroutine_threadsafe(cache.ping(), background_loop).result()

    with pytest.raises(RuntimeError, match="another event loop"):
        asyncio.run(cache.ping())

    asyncio.run_coroutine_threadsafe(cache.close(), background_loop).result()


def test_an_async_client_that_is_dropped_closes_its_connections(cluster):
    async def main():
        cache = covey.AsyncClient(cluster.endpoints, timeout=TIMEOUT)
        await cache.ping()
        transport = cache._transport
        del cache
        gc.collect()
        await asyncio.sleep(0)
        assert not transport.connections

    asyncio.run(main())


def test_a_call_from_a_finalizer_at_exit_reaches_a_node_by_name(cluster):
    program = """
import sys, covey

class Session:
    def __del__(self):
        self.cache.set("plain", "key", "at exit")

session = Session()
session.cache = covey.Client(sys.argv[1], route=False)
session.cache.ping()
"""
    endpoint = cluster["a"].endpoint.replace("127.0.0.1", "localhost")

    subprocess.run([sys.executable, "-c", program, endpoint], check=True, timeout=TIMEOUT)

    assert cluster["a"].client.get("plain", "key") == b"at exit"
