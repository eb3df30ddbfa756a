"""`swap`, `add`, `incr` and `touch`, with both clients."""

import asyncio
import contextlib
import math
import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq
from computations import emptied
from helpers import TIMEOUT

import covey


class Opaque:
    """It compares by identity."""


def test_swap(cache):
    for expected, value, swapped, held in [
        ("", "a", False, None),
        (None, "", True, b""),
        (None, "a", False, b""),
        ("", 1, True, b"1"),
        (b"1", None, True, None),
    ]:
        result = cache.swap("plain", "key", expected, value)
        assert result == covey.SwapResult(swapped, held, [])
        assert bool(result) is swapped
        assert cache.get("plain", "key") == held


def test_swap_compares_values_and_not_their_bytes(cache):
    group = cache.group("plain", codec=covey.JSON)
    cache.set("plain", "key", '{"b": [2], "a": 1}', ttl=60)
    assert not group.swap("key", {"a": 1}, 0)
    assert group.swap("key", {"a": 1, "b": (2,)}, 1).value == 1
    assert not group.swap("key", True, 0)
    assert group.get_with_meta("key").ttl <= 60

    cache.set("plain", "key", pickle.dumps(Opaque(), 2))
    pickled = cache.group("plain", codec=covey.PICKLE)
    assert pickled.swap("key", pickled.get("key"), "new")


def test_a_stored_null_is_none_to_swap_and_present_to_add(cache):
    group = cache.group("plain", codec=covey.JSON)
    assert group.add("key", None) is True
    assert group.add("key", 1) is False
    assert group.swap("key", None, None)
    assert group.get_many(["key"]) == {"key": None}
    assert group.swap("key", None, 1)


def test_lifetimes(cache):
    def ttl(key):
        return cache.get_with_meta("timed", key).ttl

    assert cache.touch("timed", "key", 60) is False
    assert cache.add("timed", "key", "first", ttl=60)
    assert not cache.add("timed", "key", "second", ttl=600)
    assert ttl("key") <= 60
    assert cache.group("timed").touch("key", 600) is True
    assert 60 < ttl("key") <= 600
    assert cache.touch("timed", "key", math.inf)
    assert (cache.get("timed", "key"), ttl("key")) == (b"first", None)

    assert cache.incr("timed", "count", ttl=60) == 1
    assert cache.incr("timed", "count", ttl=600) == 2
    assert ttl("count") <= 60


def test_incr_under_each_codec(cache):
    compressed = covey.Codec(zlib.compress, zlib.decompress)
    for codec, held, other in [
        (covey.BYTES, b"-9", b"x"),
        (covey.TEXT, "-9", "1.5"),
        (covey.JSON, -9, "1"),
        (covey.MSGPACK, -9, None),
        (covey.PICKLE, -9, True),
        (compressed, b"-9", b""),
    ]:
        group = cache.group("plain", codec=codec)
        group.delete("key")
        assert [group.incr("key"), group.incr("key", -10), group.incr("key", 0)] == [1, -9, -9]
        assert group.get("key") == held
        group.set("key", other)
        with pytest.raises(ValueError, match="not an integer"):
            group.incr("key")
        assert group.get("key") == other


def test_contended_threads_and_tasks_lose_nothing(nodes):
    async def in_tasks():
        async with covey.AsyncClient(nodes.endpoints, timeout=TIMEOUT) as cache:
            return await asyncio.gather(*(cache.incr("plain", "key") for _ in range(200)))

    cache = emptied(nodes).client()
    with ThreadPoolExecutor(32) as pool:
        from_threads = pool.map(lambda _: cache.incr("plain", "key"), range(400))
        from_tasks = asyncio.run(in_tasks())
        assert sorted([*from_threads, *from_tasks]) == list(range(1, 601))
        assert sum(pool.map(lambda n: cache.add("plain", "once", n), range(32))) == 1


def test_an_incr_whose_outcome_is_unknown_is_not_repeated(connect, fake_node, threads):
    call = threads.submit(connect(fake_node.endpoint, route=False).incr, "plain", "key")
    fake_node.respond("timeout", "the owner is silent")
    assert isinstance(call.exception(), covey.OutcomeUnknownError)


def test_an_incr_that_always_loses_times_out(connect, fake_node, threads):
    call = threads.submit(connect(fake_node.endpoint, route=False, timeout=2).incr, "plain", "key")
    fake_node.socket.rcvtimeo = 100
    while not call.done():
        with contextlib.suppress(zmq.Again):
            fake_node.respond("ok", {"swapped": False, "value": b"1", "unreached": []})
    with pytest.raises(covey.TimeoutError, match="nothing was stored"):
        call.result()
