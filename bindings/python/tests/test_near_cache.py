"""The near cache against real nodes."""

import asyncio
import itertools
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from computations import never
from helpers import GROUP, TIMEOUT, Hammer, Origin, value_of

import covey
import covey.django
from covey.testing import Cluster, Port, find_binary, wait_until

# Long enough that a test sees no lease lapse, and would see a write that waited for one.
LEASE = {"near_lease": "2s"}
SIZE = "1MiB"


@pytest.fixture(autouse=True)
def patient_first_reads(monkeypatch):
    """On a slow machine, the first lease must still come in time for the first read."""
    monkeypatch.setattr("covey._near_cache.FIRST_LEASE_WAIT", TIMEOUT)


@pytest.fixture(scope="module")
def origin():
    with Origin() as running:
        yield running


@pytest.fixture(scope="module")
def nodes(origin):
    loaded = {"source": origin.source(batch=1000), "negative_ttl": "1h", **LEASE}
    groups = {"near": LEASE, "django": LEASE, GROUP: loaded, "plain": {}}
    with Cluster(groups, settings={"workers": 1}) as running:
        yield running


@pytest.fixture
def writer(nodes):
    with nodes.client() as client:
        client.flush("near")
        yield client


@pytest.fixture
def cache(connect, nodes, writer):
    return connect(nodes.endpoints, near_cache=SIZE)


def stats(cache):
    return getattr(cache, "_inner", cache).near_stats()


def is_hit(cache, call):
    before = stats(cache)
    call()
    after = stats(cache)
    return after["hits"] > before["hits"] and after["misses"] == before["misses"]


def hold(cache, key, group="near"):
    """Reads the key until it is a near hit, and returns its value."""
    wait_until(lambda: is_hit(cache, lambda: cache.get(group, key)), f"a near hit of {key}")
    return cache.get(group, key)


@pytest.mark.parametrize("owner", "abc")
def test_the_second_get_of_a_new_client_is_a_hit(connect, nodes, writer, owner):
    key = next(nodes.keys_of(owner))
    writer.set("near", key, "value")
    cache = connect(nodes["a"].endpoint, near_cache=SIZE)

    assert [cache.get("near", key) for _ in range(3)] == [b"value"] * 3

    counters = stats(cache)
    assert counters.pop("bytes") > len(key) + len("value")
    assert counters.pop("leases") >= 1
    assert counters == {"hits": 2, "misses": 1, "recalls": 0, "evictions": 0, "entries": 1}


def test_a_seed_that_is_down_does_not_keep_the_first_get_from_being_kept(connect, nodes, writer):
    writer.set("near", "key", "value")
    with Port() as dead:
        cache = connect([dead.endpoint, nodes["a"].endpoint], near_cache=SIZE)
        cache.get("near", "key")
        assert stats(cache)["entries"] == 1


WRITES = {
    "set": (lambda cache: cache.set("near", 7, "new"), b"new"),
    "set_many": (lambda cache: cache.set_many("near", {7: "new", 8: "new"}), b"new"),
    "swap": (lambda cache: cache.swap("near", 7, "1", "new"), b"new"),
    "incr": (lambda cache: cache.incr("near", 7), b"2"),
    "delete": (lambda cache: cache.delete("near", 7), None),
    "flush": (lambda cache: cache.flush("near"), None),
}


@pytest.mark.parametrize("name", WRITES)
def test_no_old_value_after_a_write(cache, writer, name):
    write, new = WRITES[name]
    for client in (writer, cache):
        writer.set("near", 7, 1)
        assert hold(cache, 7) == b"1"
        write(client)
        assert cache.get("near", 7) == new


@pytest.mark.parametrize("name", WRITES)
def test_the_clients_own_write_drops_its_copy_even_if_it_fails(nodes, writer, name, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    writer.set("near", 7, 1)
    with nodes.client(near_cache=SIZE) as cache:
        hold(cache, 7)
        monkeypatch.setattr(cache, "_send", interrupt)
        with pytest.raises(KeyboardInterrupt):
            WRITES[name][0](cache)
        assert stats(cache)["entries"] == 0


def test_the_forms_of_a_key_share_one_copy(cache, writer):
    writer.set("near", 1, "one")
    hold(cache, 1)
    assert is_hit(cache, lambda: [cache.get("near", key) for key in (1, "1", b"1")])
    assert cache.get_many("near", [1, "1", b"1"]) == dict.fromkeys([1, "1", b"1"], b"one")
    for bad_key in (True, 1.0):
        with pytest.raises(TypeError):
            cache.get("near", bad_key)
    with pytest.raises(ValueError, match="a timeout"):
        cache.get("near", 1, timeout=0)


def test_callers_share_no_decoded_value(cache, writer):
    writer.set("near", "key", "[1]")
    hold(cache, "key")
    group = cache.group("near", codec=covey.JSON)
    group.get("key").append(2)
    group.get_many(["key"])["key"].append(3)
    group.get_or_set("key", never).append(4)
    assert group.get("key") == [1]


def test_get_many_asks_only_for_what_it_lacks(cache, writer):
    values = {number: value_of(number) for number in range(30)}
    writer.set_many("near", values)
    cache.get_many("near", range(0, 30, 2))

    found = cache.get_many("near", [*range(30), "absent"])

    assert list(found.items()) == list(values.items())
    assert (stats(cache)["hits"], stats(cache)["misses"]) == (15, 31)
    writer.delete("near", *range(10))
    assert list(cache.get_many("near", range(30))) == list(range(10, 30))


def test_loaded_values_and_absences_are_kept(cache, writer, origin):
    origin["absent"] = None
    writer.flush(GROUP)
    assert (hold(cache, "present", GROUP), hold(cache, "absent", GROUP)) == (
        value_of("present"),
        None,
    )
    origin["absent"] = "found"
    writer.delete(GROUP, "absent")
    assert cache.get(GROUP, "absent") == b"found"


def test_meta_and_atomic_operations_go_to_the_node(cache, writer):
    writer.set("near", "key", 1)
    hold(cache, "key")
    hits = stats(cache)["hits"]
    assert cache.get_with_meta("near", "key").via == "cache"
    assert not cache.add("near", "key", 5)
    assert cache.touch("near", "key", 60)
    assert stats(cache)["hits"] == hits


def test_a_group_without_a_lease_is_read_as_ever(cache, writer):
    writer.set("plain", "key", "value")
    assert [cache.get("plain", "key") for _ in range(3)] == [b"value"] * 3
    assert (stats(cache)["hits"], stats(cache)["entries"]) == (0, 0)


def test_get_or_set(cache, writer):
    group = cache.group("near", codec=covey.JSON)
    assert group.get_or_set("key", lambda: 1) == group.get_or_set("key", never) == 1
    assert is_hit(cache, lambda: group.get_or_set("key", never))

    writer.set("near", "key", "not JSON")
    hold(cache, "key")
    assert group.get_or_set("key", lambda: 2) == group.get("key") == 2


def test_cached_functions(nodes, writer):
    versions = itertools.count()
    cache = nodes.client(near_cache=SIZE)
    async_cache = covey.AsyncClient(nodes.endpoints, near_cache=SIZE, timeout=TIMEOUT)

    @cache.cached("near", key=lambda: "blocking")
    def version():
        return next(versions)

    @async_cache.cached("near", key=lambda: "async")
    async def async_version():
        return next(versions)

    for client, function, call in [
        (cache, version, version),
        (async_cache, async_version, lambda: asyncio.run(async_version())),
    ]:
        old = call()
        assert call() == old
        assert is_hit(client, call)
        writer.delete("near", function.cache_key())
        assert call() != old
    asyncio.run(async_cache.close())
    cache.close()


def test_django(nodes):
    near, other = (
        covey.django.CoveyCache(nodes.endpoints, {"OPTIONS": {"timeout": TIMEOUT} | options})
        for options in ({"near_cache": SIZE}, {})
    )
    reads = [
        lambda: near.get("key"),
        lambda: near.get_many(["key"])["key"],
        lambda: near.get_or_set("key", never),
        lambda: asyncio.run(near.aget("key")),
        lambda: asyncio.run(near.aget_many(["key"]))["key"],
        lambda: asyncio.run(near.aget_or_set("key", never)),
    ]
    for version, read in enumerate(reads):
        other.set("key", [version])
        assert read() == [version]
        assert is_hit(near, read)
    while covey.django._clients:
        covey.django._clients.popitem()[1].close()


def test_the_cache_stays_within_its_size(connect, nodes, writer):
    writer.set_many("near", dict.fromkeys(range(100), "x" * 1000) | {"large": "x" * 6000})
    cache = connect(nodes.endpoints, near_cache=20_000)
    cache.get_many("near", range(100))
    counters = stats(cache)
    assert 18_000 < counters["bytes"] <= 20_000
    assert counters["entries"] + counters["evictions"] == 100
    cache.get("near", "large")
    assert not is_hit(cache, lambda: cache.get("near", "large"))


def test_a_copy_expires_with_its_value(cache, writer):
    def kept_briefly():
        writer.set("near", "key", "value", ttl=0.2)
        cache.get("near", "key")
        return is_hit(cache, lambda: cache.get("near", "key"))

    wait_until(kept_briefly, "a near hit")
    wait_until(lambda: writer.get("near", "key") is None, "the value to expire")
    assert cache.get("near", "key") is None


def test_without_routing_the_first_node_gives_copies(connect, nodes, writer):
    own, foreign = next(nodes.keys_of("a")), next(nodes.keys_of("b"))
    cache = connect(nodes.endpoints, near_cache=SIZE, route=False)
    for version in (b"1", b"2"):
        writer.set_many("near", {own: version, foreign: version})
        assert hold(cache, own) == version
        assert {cache.get("near", foreign) for _ in range(50)} == {version}
    assert stats(cache)["leases"] == 1


def test_threads_see_no_old_value(nodes, writer):
    written = dict.fromkeys(range(4), 0)
    writer.set_many("near", written)
    versions = itertools.count(1)

    def write():
        version = next(versions)
        writer.set("near", version % 4, version)
        written[version % 4] = version

    def read():
        for key, version in written.copy().items():
            assert int(cache.get("near", key)) >= version

    def read_many():
        before = written.copy()
        assert all(
            int(value) >= before[key] for key, value in cache.get_many("near", before).items()
        )

    with nodes.client(near_cache=SIZE) as cache, Hammer(write, read, read, read_many) as hammer:
        hammer.wait_for_rounds(100)
        assert stats(cache)["hits"] and stats(cache)["recalls"]


def test_merged_gets_are_kept_and_recalled_while_the_loop_is_blocked_or_gone(nodes, writer):
    cache = covey.AsyncClient(nodes.endpoints, near_cache=SIZE, timeout=TIMEOUT)

    async def write_and_read(version):
        writer.set_many("near", {key: f"{key} {version}" for key in range(30)})
        found = await asyncio.gather(*(cache.get("near", key) for key in range(30)))
        assert found == [f"{key} {version}".encode() for key in range(30)]
        assert stats(cache)["entries"] == 30

    async def main():
        await write_and_read(1)
        await write_and_read(2)

    asyncio.run(main())
    writer.delete("near", *range(30))
    assert stats(cache)["entries"] == 0
    asyncio.run(cache.close())


@pytest.mark.parametrize("method", ["get", "get_many"])
def test_a_task_that_polls_a_key_lets_its_writer_run(nodes, writer, method):
    async def main():
        async with covey.AsyncClient(nodes.endpoints, near_cache=SIZE, timeout=TIMEOUT) as cache:
            key = "key" if method == "get" else ["key"]
            old = await getattr(cache, method)("near", key)
            write = asyncio.create_task(cache.set("near", "key", "new"))
            for _ in range(10**6):
                if await getattr(cache, method)("near", key) != old:
                    return await write
            raise AssertionError("the writer did not run")

    writer.set("near", "key", "old")
    asyncio.run(main())


def test_a_closed_client_serves_no_hit(cache, writer):
    writer.set("near", "key", "value")
    hold(cache, "key")
    cache.close()
    for read in (lambda: cache.get("near", "key"), lambda: cache.get_many("near", ["key"])):
        with pytest.raises(covey.UnavailableError, match="closed"):
            read()


def test_copies_go_with_a_node_that_crashes_and_come_back_after_its_restart():
    with Cluster({"near": {"near_lease": "300ms"}}, 1) as cluster:
        cache, writer = cluster.client(near_cache=SIZE), cluster.client()
        writer.set("near", "key", "old")
        hold(cache, "key")

        cluster["a"].kill()
        wait_until(lambda: not stats(cache)["entries"], "the copies to be dropped")
        cluster["a"].start()

        writer.set("near", "key", "new")
        assert hold(cache, "key") == b"new"


def test_no_old_value_once_a_frozen_node_has_a_stand_in():
    settings = {"workers": 1, "down_after": "500ms"}
    with Cluster({"near": {"near_lease": "300ms"}}, 2, settings=settings) as cluster:
        cache, key = cluster.client(near_cache=SIZE), next(cluster.keys_of("b"))
        cluster["a"].client.set("near", key, "old")
        hold(cache, key)

        cluster["b"].freeze()
        cluster["a"].client.set("near", key, "new")

        assert cache.get("near", key) == b"new"


def test_a_reader_with_curve_keys(tmp_path):
    for name in ("cluster", "reader"):
        subprocess.run([find_binary(), "keygen", name], cwd=tmp_path, check=True)
    security = {"key": "cluster.key_secret", "read": ["reader.key"]}
    groups = {"near": {"near_lease": "300ms"}}
    with Cluster(groups, 1, settings={"security": security}, directory=tmp_path) as cluster:
        cache = cluster.client(near_cache=SIZE, key=tmp_path / "reader.key_secret")
        for version in (b"1", b"2"):
            cluster["a"].client.set("near", "key", version)
            assert hold(cache, "key") == version


def test_a_node_that_gives_no_answer_about_a_lease_delays_only_the_first_read(
    fake_node, monkeypatch
):
    def read_twice():
        with covey.Client(fake_node.endpoint, route=False, near_cache=SIZE) as cache:
            cache.get("near", "key")
            monkeypatch.setattr("covey._near_cache.NearCache.connected", never)
            return cache.get("near", "key", timeout=TIMEOUT)

    monkeypatch.setattr("covey._near_cache.FIRST_LEASE_WAIT", 0.05)
    with ThreadPoolExecutor(1) as thread:
        result, gets = thread.submit(read_twice), 0
        while gets < 2:
            if fake_node.receive()[0] == "get":
                fake_node.send(fake_node.request_id, "ok", b"value", {"keep_ms": [60_000]})
                gets += 1
        assert result.result() == b"value"
