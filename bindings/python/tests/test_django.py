"""`covey.django.CoveyCache`."""

import asyncio
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest
from asgiref.sync import async_to_sync
from computations import Held, emptied, never, parking, python
from django.core.exceptions import ImproperlyConfigured
from helpers import MIB, TIMEOUT

import covey
import covey.django
from covey.django import CoveyCache
from covey.testing import Cluster, Port

DJANGO_TESTS = Path(__file__).parents[3] / ".venv/django-tests"


@pytest.fixture(autouse=True)
def close_shared_clients():
    yield
    while covey.django._clients:
        covey.django._clients.popitem()[1].close()


def backend(location, **options):
    return CoveyCache(location, {"OPTIONS": {"timeout": TIMEOUT} | options})


@pytest.fixture
def cache(nodes):
    return backend(emptied(nodes).endpoints)


def test_djangos_own_tests_pass(nodes):
    assert (DJANGO_TESTS / "cache/tests.py").exists(), "./dev test unpacks these into .venv"
    program = Path(__file__).with_name("django_suite.py")
    command = [sys.executable, program, DJANGO_TESTS, ",".join(emptied(nodes).endpoints)]

    done = subprocess.run(command, capture_output=True, text=True, check=False)

    assert done.returncode == 0, done.stderr
    count, *skipped = done.stdout.split()
    assert int(count) > 50
    assert skipped == ["test_cull", "test_cull_delete_when_store_empty", "test_zero_cull"]


def test_settings(nodes, monkeypatch):
    a, b, _ = emptied(nodes).endpoints
    monkeypatch.setenv("COVEY_ENDPOINT", b)
    backend(a).set("key", "value")
    for location in ("", [a, b], f"{a},{b}", f"{a}; {b.removeprefix('tcp://')}"):
        assert backend(location, route=False).get("key") == "value"
    backend(a, group="plain").set("other", 1)
    assert nodes.client().group("plain", codec=covey.PICKLE).get(":1:other") == 1

    for message, location, options in [
        ("no option 'MAX_ENTRIES'; it has group, timeout", a, {"MAX_ENTRIES": 5}),
        ("a timeout is above 0", a, {"timeout": 0}),
        ("redis://", "redis://localhost:6379", {}),
    ]:
        with pytest.raises(ImproperlyConfigured, match=message):
            backend(location, **options)


def test_no_timeout_overrides_the_groups_ttl(cache, nodes):
    cache.set("set", 1, None)
    cache.get_or_set("computed", 1, None)
    cache.incr("set")
    client = nodes.client()
    assert [client.get_with_meta("django", f":1:{key}").ttl for key in ("set", "computed")] == [
        None,
        None,
    ]


@pytest.mark.parametrize("timeout", [0, -1])
def test_a_timeout_that_has_passed_keeps_nothing(cache, timeout):
    cache.set("key", "old")
    assert cache.add("key", "new", timeout) is False
    assert cache.get_or_set("key", never, timeout) == "old"
    cache.set("key", "new", timeout)
    assert cache.get_or_set("key", lambda: "computed", timeout) == "computed"
    assert cache.touch("key", timeout) is False


def test_set_many_returns_the_keys_that_are_too_large(cache):
    cache.set("large", "old")
    assert cache.set_many({"large": bytes(2 * MIB), "small": 1}) == ["large"]
    assert cache.get_many(["large", "small"]) == {"small": 1}


def test_get_or_set_computes_once_and_a_delete_voids_it(cache, nodes, threads):
    held = Held("old")
    first = threads.submit(cache.get_or_set, "key", held)
    held.wait_for_call()
    with parking(nodes, "django"):
        second = threads.submit(cache.get_or_set, "key", lambda: "new")

    assert cache.delete("key") is False
    assert second.result() == "new"
    assert cache.delete("key") is True
    held.release()

    assert first.result() == "old"
    assert "key" not in cache


def test_only_one_delete_of_a_value_is_true(cache):
    with ThreadPoolExecutor(8) as pool:
        for _ in range(20):
            cache.set("key", 1)
            assert sum(pool.map(cache.delete, ["key"] * 8)) == 1


COUNTING = """
import sys
from covey.django import CoveyCache
cache = CoveyCache(sys.argv[1], {"OPTIONS": {"timeout": 60}})
print(cache.get("count"))
input()
print(sum(cache.add(key, 0) for key in range(100)), *(cache.incr("count") for _ in range(100)))
"""


def test_add_and_incr_are_atomic_across_processes(cache, nodes):
    cache.set("count", 0)
    arguments = "-c", COUNTING, nodes["a"].endpoint
    with python(*arguments) as a, python(*arguments) as b, python(*arguments) as c:
        assert [process.stdout.readline() for process in (a, b, c)] == ["0\n"] * 3
        for process in (a, b, c):
            print(file=process.stdin, flush=True)
        rows = [[int(word) for word in each.stdout.read().split()] for each in (a, b, c)]

    assert sum(row[0] for row in rows) == 100
    assert sorted(number for row in rows for number in row[1:]) == list(range(1, 301))


def test_the_async_methods_use_no_thread(cache, monkeypatch):
    async def computed():
        return "computed"

    async def main():
        monkeypatch.setattr(asyncio.get_running_loop(), "run_in_executor", None)
        assert await cache.aset_many({"a": 1, "b": 2}) == []
        await cache.aset("c", None)
        assert await cache.aget_many(["a", "c", "x"]) == {"a": 1, "c": None}
        assert [await cache.aadd(key, 0) for key in "ad"] == [False, True]
        assert [await cache.aincr("a", 5), await cache.adecr("a")] == [6, 5]
        assert [await cache.atouch(key) for key in "ax"] == [True, False]
        assert [await cache.ahas_key(key) for key in "cx"] == [True, False]
        assert [await cache.aincr_version("a"), await cache.aget("a", version=2)] == [2, 5]
        assert await cache.adecr_version("a", version=2) == 1
        assert [await cache.aget_or_set("e", each) for each in (computed, 0)] == ["computed"] * 2
        assert [await cache.adelete(key) for key in "aa"] == [True, False]
        await cache.adelete_many(["b", "c"])
        assert list(await cache.aget_many("abcde")) == ["d", "e"]
        await cache.aclear()
        await cache.aclose()
        assert await cache.aget("d", "default") == "default"

    asyncio.run(main())


def test_requests_and_short_lived_loops_share_the_connections(cache, nodes):
    def serve_request():
        each = backend(nodes.endpoints)
        each.set_many(dict.fromkeys(range(30), 1))
        assert len(async_to_sync(each.aget_many)(range(30))) == 30
        each.close()
        return len(os.listdir("/proc/self/fd"))

    descriptors = max(serve_request() for _ in range(3))
    assert max(serve_request() for _ in range(30)) <= descriptors


def test_a_delete_waits_out_a_restart(threads):
    with Cluster({"django": {}}, 1) as cluster:
        cache = backend(cluster.endpoints)
        cache.set("key", 1)
        cluster["a"].stop()

        call = threads.submit(cache.delete, "key")
        assert not wait([call], timeout=0.2).done
        cluster["a"].start()

        assert call.result() is False


def test_in_an_outage_only_get_or_set_goes_on():
    with Port() as port:
        cache = backend(port.endpoint)
        for timeout in (60, 0):
            assert cache.get_or_set("key", 1, timeout) == 1
            assert async_to_sync(cache.aget_or_set)("key", 1, timeout) == 1
        for call in (cache.get, cache.delete, async_to_sync(cache.adelete)):
            with pytest.raises(covey.UnavailableError):
                call("key")


def test_the_package_does_not_import_django():
    code = "import sys, covey, covey.testing; assert 'django' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_blocking_get_or_set_does_not_wait_for_a_task_of_the_loop_that_it_blocks(cache):
    async def main():
        began, may_end = asyncio.Event(), asyncio.Event()

        async def slow():
            began.set()
            await may_end.wait()
            return "by the task"

        task = asyncio.create_task(cache.aget_or_set("key", slow))
        await began.wait()
        assert cache.get_or_set("key", lambda: "by the caller") == "by the caller"
        may_end.set()
        await task

    asyncio.run(main())
    assert cache.get_or_set("key", never) == "by the task"


def test_a_set_that_is_too_large_leaves_no_old_value(cache):
    cache.set("key", "old")

    with pytest.raises(covey.TooLargeError):
        cache.set("key", bytes(20 * MIB))

    assert cache.get("key") is None
