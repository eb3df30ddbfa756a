"""The arguments, results and errors of each client method."""

import inspect
import pickle
import zlib
from datetime import timedelta

import pytest
from helpers import GROUP, MIB, value_of

import covey
from covey.testing import Cluster, Port


@pytest.fixture
def cache(connect, cluster):
    return connect(cluster.endpoints)


def test_reads(cache, source):
    source["missing"], source["empty"] = None, b""

    assert cache.get(GROUP, "Tom") == value_of("Tom")
    assert cache.get(GROUP, "missing") is None
    assert cache.get(GROUP, "empty") == b""
    assert cache.get_with_meta(GROUP, "missing") is None
    assert cache.get_many(GROUP, []) == {}
    found = cache.get_many(GROUP, iter([7, "missing", "é", b"\xff", "7", 7, "empty"]))
    assert list(found.items()) == [
        (7, value_of(7)),
        ("é", value_of("é")),
        (b"\xff", value_of(b"\xff")),
        ("7", value_of(7)),
        ("empty", b""),
    ]
    assert source.loads(7) == 1


def test_writes(cache, cluster):
    values = {"a": b"\0\xff", "b": "é", "c": bytearray(b"x"), "d": memoryview(b"y"), 5: 6, 7: 0.5}
    for key, value in values.items():
        assert cache.set("plain", key, value) == covey.WriteResult(unreached=[])
    stored = [b"\0\xff", "é".encode(), b"x", b"y", b"6", b"0.5"]
    assert list(cache.get_many("plain", values).values()) == stored

    assert cache.delete("plain").unreached == []
    cache.delete("plain", "a")
    cache.delete("plain", "b", b"c", 5)
    assert list(cache.get_many("plain", values)) == ["d", 7]
    cache.flush("plain")
    assert cache.get_many("plain", values) == {}

    for ttl in (3600, timedelta(hours=1)):
        cache.set("plain", "key", "value", ttl=ttl)
        entry = cache.get_with_meta("plain", "key")
        assert 3400 < entry.ttl <= 3600
        assert (entry.value, entry.stale, entry.owner) == (
            b"value",
            False,
            cluster.owner("key").name,
        )


def test_set_many(cache, cluster):
    values = {key: str(key).encode() for key in range(5000)}
    assert cache.set_many("plain", values, ttl=3600).unreached == []
    assert cache.get_many("plain", values) == values
    assert 3400 < cache.get_with_meta("plain", 4999).ttl <= 3600
    assert cache.set_many("plain", {}).unreached == []

    group = cache.group("plain", codec=covey.JSON)
    with pytest.raises(covey.BadRequestError, match="1 of 3 keys failed; ''") as caught:
        group.set_many({7: [1], "": [2], "7": [3], "last": [4]})
    assert list(caught.value.failed) == [""]
    assert group.get_many([7, "last"]) == {7: [3], "last": [4]}


def test_set_many_sends_before_any_reply(connect, fake_node, threads):
    cache = connect(fake_node.endpoint, route=False)
    call = threads.submit(cache.set_many, "plain", {"a": "1", "b": "2"})

    assert [fake_node.receive()[2] for _ in range(2)] == [b"a", b"b"]
    fake_node.send(fake_node.request_id, "ok", {"unreached": []})
    fake_node.close()

    assert list(call.exception().failed) == ["a"]
    assert isinstance(call.exception(), covey.OutcomeUnknownError)


def test_ping_stats_and_cluster(cache):
    assert cache.ping() == {"node": "a", "version": covey.__version__, "protocol": 1}
    assert cache.stats()["groups"]["plain"]["entries"] == 0
    assert [node["name"] for node in cache.cluster()["nodes"]] == ["a", "b", "c"]


def test_groups_and_codecs(cache):
    compressed = covey.Codec(zlib.compress, zlib.decompress)
    for codec, value, stored in [
        (covey.BYTES, b"\xff", b"\xff"),
        (covey.TEXT, "é", "é".encode()),
        (covey.JSON, {"é": [1, None]}, '{"é":[1,null]}'.encode()),
        (covey.MSGPACK, {1: b"x"}, b"\x81\x01\xc4\x01x"),
        (covey.PICKLE, {1: (timedelta(1),)}, pickle.dumps({1: (timedelta(1),)}, 5)),
        (compressed, bytes(99), zlib.compress(bytes(99))),
    ]:
        group = cache.group("plain", codec=codec)
        group.set("key", value, ttl=3600)
        assert cache.get("plain", "key") == stored
        assert group.get("key") == group.get_with_meta("key").value == value
        assert group.get_many(["key", "other"]) == {"key": value}
        group.delete("key")
        assert group.get("key") is None

    cache.set("plain", "key", "value")
    cache.group("plain").flush()
    assert cache.get("plain", "key") is None


def test_each_status_has_its_exception(cache, source):
    source["broken"] = ValueError("load failed")
    with pytest.raises(covey.SourceError, match="ValueError: load failed"):
        cache.get(GROUP, "broken")
    with pytest.raises(covey.BadRequestError):
        cache.get(GROUP, "")
    with pytest.raises(covey.NoGroupError, match="absent-group"):
        cache.get_many("absent-group", range(10))
    with pytest.raises(covey.TooLargeError):
        cache.set("plain", "key", bytes(17 * MIB))
    source.hold()
    with pytest.raises(covey.TimeoutError) as caught:
        cache.get(GROUP, "slow", timeout=0.1)
    assert isinstance(caught.value, TimeoutError)
    assert caught.value.status == "timeout"


def test_get_many_keeps_the_values_of_the_keys_that_did_not_fail(cache, source):
    source["broken"] = ValueError("load failed")

    with pytest.raises(covey.SourceError, match="2 of 3 keys failed; 'broken'") as caught:
        cache.get_many(GROUP, ["good", "broken", ""])

    error = pickle.loads(pickle.dumps(caught.value))
    assert error.found == {"good": value_of("good")}
    kinds = {key: type(each) for key, each in error.failed.items()}
    assert kinds == {"broken": covey.SourceError, "": covey.BadRequestError}


def test_more_keys_than_a_request_holds(connect, cluster, source):
    cache = connect(cluster.endpoints, route=False)
    keys = range(25_000)

    assert cache.get_many(GROUP, keys) == {key: value_of(key) for key in keys}
    cache.delete(GROUP, *keys)

    assert cluster.counter(GROUP, "entries") == 0


def test_bad_arguments_are_refused_before_anything_is_sent(connect):
    with Port() as unused_port:
        cache = connect(unused_port.endpoint)
        for kind, message, bad_call in [
            (TypeError, "not bool", lambda: cache.get(GROUP, True)),
            (TypeError, "not list", lambda: cache.delete(GROUP, ["a", "b"])),
            (TypeError, "list of keys", lambda: cache.get_many(GROUP, "abc")),
            (TypeError, "covey.JSON", lambda: cache.set(GROUP, "key", {})),
            (TypeError, "covey.Codec", lambda: cache.group(GROUP, codec="json")),
            (ValueError, "ttl", lambda: cache.set(GROUP, "key", "value", ttl=0)),
            (ValueError, "ttl", lambda: cache.set(GROUP, "key", "value", ttl=float("nan"))),
            (ValueError, "timeout", lambda: cache.ping(timeout=0)),
            (TypeError, "a dict", lambda: cache.set_many(GROUP, [("key", "value")])),
            (TypeError, "covey.JSON", lambda: cache.set_many(GROUP, {"a": "b", "c": {}})),
            (TypeError, "not float", lambda: cache.incr(GROUP, "key", 0.5)),
            (TypeError, "math.inf", lambda: cache.touch(GROUP, "key", None)),
            (TypeError, "a function", lambda: cache.get_or_set(GROUP, "key", "value")),
            (TypeError, "seconds", lambda: cache.get_or_set(GROUP, "key", str, ttl="5m")),
            (ValueError, "ttl", lambda: cache.get_or_set(GROUP, "key", str, ttl=0)),
            (ValueError, "host:port", lambda: connect("localhost")),
            (ValueError, "host:port", lambda: connect("tcp://localhost:70000")),
            (ValueError, "at least one", lambda: connect([])),
            (covey.TooLargeError, "128 MiB", lambda: cache.set(GROUP, "key", bytes(128 * MIB))),
        ]:
            with pytest.raises(kind, match=message):
                bad_call()


def test_host_names_and_ipc_endpoints(connect, cluster):
    assert connect(cluster["b"].endpoint.replace("127.0.0.1", "localhost")).ping()["node"] == "b"

    single_node = Cluster({"plain": {}}, 1)
    try:
        path = f"ipc://{single_node.directory}/covey.sock"
        single_node["a"].listing["endpoint"] = path
        single_node["a"].launch()
        single_node["a"].wait_for_log("is serving")
        assert connect(path).ping()["node"] == "a"
    finally:
        single_node.close()


@pytest.mark.parametrize(
    "pair", [(covey.Client, covey.AsyncClient), (covey.Group, covey.AsyncGroup)]
)
def test_the_async_classes_have_the_same_methods(pair):
    blocking, asynchronous = (
        {
            name: inspect.signature(method).parameters
            for name, method in vars(kind).items()
            if not name.startswith("_")
        }
        for kind in pair
    )
    assert "get" in blocking
    assert blocking == asynchronous
