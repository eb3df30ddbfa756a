"""`get_or_set`, with both clients."""

import asyncio
import contextlib
import logging

import msgpack
import pytest
import zmq
from computations import Held, emptied, never, parking
from helpers import GROUP, MIB, TIMEOUT, sleep_for, value_of

import covey
from covey import _renewal
from covey.testing import Cluster, Port, wait_until


@pytest.fixture
def lift(request):
    """Keeps a blocking function off the asyncio client's loop."""
    if request.node.callspec.params["connect"] == "blocking":
        return lambda function: function
    return lambda function: lambda: asyncio.to_thread(function)


@pytest.fixture
def short_hold(monkeypatch):
    monkeypatch.setattr(_renewal, "HOLD", 1.0)
    monkeypatch.setattr(_renewal, "INTERVAL", 0.05)


def fail():
    raise LookupError("the function failed")


def make_stale(cache, group):
    cache.set(group, "key", "old", ttl=0.001)
    sleep_for(0.01)


def test_every_result_is_cached_and_decoded(cache):
    group = cache.group("plain", codec=covey.JSON)
    for key, (result, decoded) in enumerate([((1, 2), [1, 2]), (None, None), ({1: 0}, {"1": 0})]):
        assert group.get_or_set(key, lambda result=result: result, ttl=60) == decoded
        assert group.get_or_set(key, never) == decoded
        assert 0 < group.get_with_meta(key).ttl <= 60
    assert cache.get_or_set("timed", "key", lambda: "") == b""
    assert cache.get_or_set("timed", "key", never) == b""
    assert 3400 < cache.get_with_meta("timed", "key").ttl <= 3600


def test_a_long_computation_runs_once(cache, nodes, threads, short_hold):
    """It blocks the asyncio client's loop, and outlasts its hold and the waiter's timeout."""
    held = Held("value")
    first = threads.submit(cache.get_or_set, "plain", "key", held)
    held.wait_for_call()
    second = threads.submit(nodes.client(timeout=0.7).get_or_set, "plain", "key", never)
    sleep_for(1.5 * _renewal.HOLD)
    held.release()

    assert first.result() == second.result() == b"value"


def test_a_frozen_cluster_delays_no_other_renewal(nodes, threads, short_hold):
    stuck, held = Held("stuck"), Held("value")
    with Cluster({"plain": {}}, 1) as other:
        threads.submit(other.client(timeout=1).get_or_set, "plain", "key", stuck)
        stuck.wait_for_call()
        other["a"].freeze()
        lapsed = emptied(nodes).counter("plain", "claims_lapsed")
        call = threads.submit(nodes.client().get_or_set, "plain", "key", held)
        sleep_for(1.5 * _renewal.HOLD)
        other["a"].thaw()
        stuck.release()
        held.release()

        assert call.result() == b"value"
        assert nodes.counter("plain", "claims_lapsed") == lapsed


def test_a_delete_during_the_computation_leaves_no_old_value(cache, threads, lift):
    held = Held("old")
    call = threads.submit(cache.get_or_set, "plain", "key", lift(held))
    held.wait_for_call()

    cache.delete("plain", "key")
    held.release()

    assert call.result() == b"old"
    assert cache.get_or_set("plain", "key", lambda: "new") == b"new"


def test_a_failure_passes_the_claim_to_a_waiter(cache, nodes, threads, lift):
    released = nodes.counter("plain", "claims_released")
    held = Held(LookupError())
    first = threads.submit(cache.get_or_set, "plain", "key", lift(held))
    held.wait_for_call()
    with parking(nodes, "plain"):
        second = threads.submit(cache.get_or_set, "plain", "key", lambda: "second")
    held.release()

    assert first.exception() is held.outcome
    assert second.result() == b"second"
    assert nodes.counter("plain", "claims_released") == released + 1


@pytest.mark.parametrize("error", [KeyboardInterrupt(), SystemExit(), StopIteration()], ids=repr)
def test_any_exception_releases_the_claim_and_passes_unchanged(nodes, error):
    released = emptied(nodes).counter("plain", "claims_released")
    held = Held(error)
    held.release()

    with pytest.raises(type(error)):
        nodes.client().get_or_set("plain", "key", held)

    assert nodes.counter("plain", "claims_released") == released + 1


def test_a_cancelled_task_releases_its_claim(nodes):
    async def main():
        async with covey.AsyncClient(nodes.endpoints, timeout=TIMEOUT) as cache:

            async def compute():
                task.cancel()
                await asyncio.Event().wait()

            task = asyncio.create_task(cache.get_or_set("plain", "key", compute))
            with pytest.raises(asyncio.CancelledError):
                await task

    released = emptied(nodes).counter("plain", "claims_released")
    asyncio.run(main())
    assert nodes.counter("plain", "claims_released") == released + 1


def test_the_claim_of_a_task_whose_loop_has_stopped_lapses(nodes, short_hold):
    async def compute():
        loop.stop()
        await asyncio.Event().wait()

    loop = asyncio.new_event_loop()
    cache = covey.AsyncClient(emptied(nodes).endpoints, timeout=TIMEOUT)
    task = loop.create_task(cache.get_or_set("plain", "key", compute))
    loop.run_forever()

    assert nodes.client().get_or_set("plain", "key", lambda: "other") == b"other"

    task.cancel()
    loop.run_until_complete(asyncio.wait([task]))
    loop.run_until_complete(cache.close())
    loop.close()


def test_recursion_is_an_error(cache, connect, nodes, lift):
    other_client = connect(nodes["b"].endpoint)
    other_client.cluster()

    def chain(client, key, *rest):
        compute = lift(lambda: chain(other_client, *rest) if rest else "end")
        return client.get_or_set("plain", key, compute)

    for keys in ("aa", "aba"):
        with pytest.raises(RecursionError, match="key 'a' in group plain"):
            chain(cache, *keys)
    assert nodes.counter("plain", "claims_held") == 0
    assert chain(cache, *"abc") == b"end"


def test_the_same_key_elsewhere_is_no_recursion(nodes):
    cache = emptied(nodes).client()
    with Cluster({"plain": {}}, 1) as far:

        def in_other_cluster():
            return far.client().get_or_set("plain", "key", lambda: "value")

        def in_other_group():
            return cache.get_or_set("timed", "key", in_other_cluster)

        assert cache.get_or_set("plain", "key", in_other_group) == b"value"


def test_a_task_may_use_the_key_after_the_computation_that_started_it(nodes):
    async def main():
        async with covey.AsyncClient(emptied(nodes).endpoints, timeout=TIMEOUT) as cache:
            done, tasks = asyncio.Event(), []

            async def later():
                await done.wait()
                return await cache.get_or_set("plain", "key", never)

            async def compute():
                tasks.append(asyncio.create_task(later()))
                return "value"

            calls = [cache.get_or_set("plain", "key", compute) for _ in range(50)]
            assert await asyncio.gather(*calls) == [b"value"] * 50
            done.set()
            assert await asyncio.gather(*tasks) == [b"value"]

    asyncio.run(main())


def test_one_caller_revalidates_and_the_rest_get_the_stale_value(cache, threads, lift):
    make_stale(cache, "revalidated")
    held = Held("new")
    call = threads.submit(cache.get_or_set, "revalidated", "key", lift(held))
    held.wait_for_call()

    assert cache.get_or_set("revalidated", "key", never) == b"old"
    held.release()
    assert call.result() == cache.get("revalidated", "key") == b"new"


@pytest.mark.parametrize("group", ["revalidated", "forgiving"])
def test_a_stale_value_stands_in_for_a_failure(cache, nodes, group, caplog):
    make_stale(cache, group)

    assert cache.get_or_set(group, "key", fail) == b"old"

    assert "the function failed" in caplog.text
    assert nodes.counter(group, "claims_held") == 0
    assert cache.get_or_set(group, "key", lambda: "new") == b"new"


def test_a_source_comes_first_and_its_group_keeps_nothing_computed(connect, cluster, source):
    cache = connect(cluster.endpoints)
    source["missing"], source["broken"] = None, ValueError("load failed")

    assert cache.get_or_set(GROUP, "Tom", never) == value_of("Tom")
    assert cache.get_or_set(GROUP, "missing", lambda: "computed") == b"computed"
    assert cache.get(GROUP, "missing") is None
    with pytest.raises(covey.SourceError):
        cache.get_or_set(GROUP, "broken", never)
    with pytest.raises(ValueError, match="Expecting value"):
        cache.group(GROUP, codec=covey.JSON).get_or_set("Tom", never)
    source.hold()
    with pytest.raises(covey.TimeoutError):
        cache.get_or_set(GROUP, "slow", never, timeout=1)


@pytest.mark.parametrize("size", [1000, 128 * MIB], ids=["to keep", "to send"])
def test_a_value_that_is_too_large_is_returned(cache, nodes, size):
    assert len(cache.get_or_set("small", "key", lambda: bytes(size))) == size
    assert cache.get("small", "key") is None
    assert nodes.counter("small", "claims_held") == 0


def test_a_result_that_the_codec_refuses_is_an_error(cache, nodes):
    with pytest.raises(TypeError, match=r"cannot encode the NoneType .* 'key' .*covey\.JSON"):
        cache.get_or_set("plain", "key", lambda: None)
    with pytest.raises(ValueError, match="Expecting value"):
        one_way = covey.Codec(covey.TEXT.encode, covey.JSON.decode)
        cache.group("plain", codec=one_way).get_or_set("key", lambda: "text")
    assert cache.get("plain", "key") is None
    assert nodes.counter("plain", "claims_held") == 0


def test_a_value_that_does_not_decode_is_replaced(cache, caplog):
    cache.set("plain", "key", "not JSON")

    assert cache.group("plain", codec=covey.JSON).get_or_set("key", lambda: [1]) == [1]

    assert cache.get("plain", "key") == b"[1]"
    assert "does not decode" in caplog.text


def test_an_outage_runs_the_function_and_is_logged_once(connect, caplog):
    caplog.set_level(logging.INFO, "covey")
    with Cluster({"plain": {}}, 1) as cluster:
        node = cluster["a"]
        group = connect(cluster.endpoints).group("plain", codec=covey.JSON)
        for begin, end in [(node.kill, node.start), (node.freeze, node.thaw)]:
            caplog.clear()
            begin()
            for number in range(3):
                assert group.get_or_set("key", lambda n=number: (n,), timeout=0.3) == [number]
            with pytest.raises(covey.CoveyError):
                group.delete("other", timeout=0.3)
            end()
            wait_until(lambda: group.get_or_set("key", list) == [] == group.get("key"), "a fill")

            assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]


def test_a_mistake_is_no_outage(cache, connect):
    with pytest.raises(covey.NoGroupError):
        cache.get_or_set("absent", "key", never)
    with pytest.raises(covey.TooLargeError):
        cache.get_or_set("plain", "k" * 5000, never)
    with Port() as port:
        closed = connect(port.endpoint)
        closed.close()
        with pytest.raises(covey.UnavailableError, match="closed"):
            closed.get_or_set("plain", "key", never)


@pytest.fixture
def call(connect, fake_node, threads):
    cache = connect(fake_node.endpoint, route=False)
    return threads.submit(cache.get_or_set, "plain", "key", lambda: "value")


@pytest.mark.parametrize(
    ("reply", "kind", "message"),
    [
        (("denied", "this key may only read"), covey.DeniedError, "only read"),
        (("bad_request", 'there is no operation "claim"'), covey.BadRequestError, "upgrade it"),
    ],
)
def test_a_refused_claim_raises(call, fake_node, reply, kind, message):
    fake_node.respond(*reply)
    with pytest.raises(kind, match=message):
        call.result()


def test_an_overloaded_claim_is_repeated_and_a_failed_fill_fails_nothing(call, fake_node):
    replies = [("overloaded", "full"), ("ok", {"token": b"t"}), ("overloaded", "full"), ("ok", {})]
    operations = [fake_node.respond(*reply)[0] for reply in replies]

    assert operations == ["claim", "claim", "fill", "release"]
    assert call.result() == b"value"


def test_one_late_reply_is_no_outage(connect, fake_node, threads):
    cache = connect(fake_node.endpoint, route=False, timeout=1)
    call = threads.submit(cache.get_or_set, "plain", "key", never)
    claims = 0
    while claims < 2 and not call.done():
        if fake_node.socket.poll(10):
            sender, frame = fake_node.socket.recv_multipart()
            request_id, operation, *_ = msgpack.unpackb(frame)
            claims += operation == "claim"
            if operation == "ping" or claims == 2:
                reply = msgpack.packb([request_id, "ok", {"value": b"value"}])
                fake_node.socket.send_multipart([sender, reply])
    assert call.result() == b"value"


def test_a_lasting_overload_is_an_outage(connect, fake_node, threads):
    cache = connect(fake_node.endpoint, route=False, timeout=1)
    call = threads.submit(cache.get_or_set, "plain", "key", lambda: "value")
    while not call.done():
        if fake_node.socket.poll(10):
            fake_node.socket.rcvtimeo = 100
            with contextlib.suppress(zmq.Again):
                fake_node.respond("overloaded", "full")
    assert call.result() == b"value"
