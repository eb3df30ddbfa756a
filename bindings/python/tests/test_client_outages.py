"""Writes across restarts and lost replies, and calls while every node is frozen."""

import itertools
from concurrent.futures import wait

import pytest
from helpers import GROUP, Hammer, value_of

import covey
from covey._outage import Outage
from covey.testing import Cluster, wait_until

REFUSED = {"refused": True}
NO_WAIT = "no reply from any node"


@pytest.fixture
def node():
    with Cluster({"plain": {}}, 1, settings={"workers": 1}) as cluster:
        yield cluster["a"]


@pytest.mark.parametrize("route", [True, False])
def test_orderly_restarts_fail_no_write(connect, cluster, route):
    cache = connect(cluster.endpoints if route else cluster["a"].endpoint, route=route)
    keys = itertools.count()

    with Hammer(
        lambda: cache.set("plain", next(keys), "value"),
        lambda: cache.set("plain", next(keys), "value"),
        lambda: cache.delete("plain", next(keys), next(keys)),
        lambda: cache.flush(GROUP),
    ) as hammer:
        for name in "ab":
            hammer.wait_for_rounds(20)
            cluster[name].restart()
        hammer.wait_for_rounds(20)


def test_a_write_waits_for_a_node_that_said_goodbye_but_a_read_does_not(connect, node, threads):
    cache = connect(node.endpoint)
    cache.set("plain", "key", "old")
    node.stop()

    write = threads.submit(cache.set, "plain", "key", "value")
    with pytest.raises(covey.UnavailableError):
        cache.get("plain", "key")
    with pytest.raises((covey.UnavailableError, covey.TimeoutError)):
        cache.set("plain", "impatient", "value", timeout=0.3)
    node.start()

    assert write.result()
    assert cache.get_many("plain", ["key", "impatient"]) == {"key": b"value"}


@pytest.mark.parametrize("reply", [(), ("timeout", "late"), ("unavailable", "unsure")], ids=str)
def test_a_delete_that_is_not_confirmed_is_repeated(connect, node, fake_node, threads, reply):
    cache = connect([fake_node.endpoint, node.endpoint], route=False)
    delete = threads.submit(cache.delete, "plain", "key")

    fake_node.respond(*reply)

    assert delete.result().unreached == []
    assert node.counter("plain", "deletes") == 1


def test_a_flush_leaves_a_silent_node(connect, node, fake_node):
    assert connect([fake_node.endpoint, node.endpoint], route=False).flush("plain")


def test_a_delete_is_repeated_on_its_only_node_until_the_timeout(connect, fake_node, threads):
    cache = connect(fake_node.endpoint, route=False)
    delete = threads.submit(cache.delete, "plain", "key")
    for _ in range(3):
        fake_node.respond("unavailable", "unsure")
    fake_node.respond("ok", {"unreached": []})
    assert delete.result()

    delete = threads.submit(cache.delete, "plain", "key", timeout=1)
    fake_node.respond()
    with pytest.raises(covey.OutcomeUnknownError):
        delete.result()


@pytest.mark.parametrize("by_goodbye", [False, True])
def test_a_refused_set_goes_elsewhere(connect, node, fake_node, threads, by_goodbye):
    cache = connect([fake_node.endpoint, node.endpoint], route=False)
    write = threads.submit(cache.set, "plain", "key", "value")

    assert fake_node.receive()[-1]["meta"]
    fake_node.send(None if by_goodbye else fake_node.request_id, "unavailable", "no", REFUSED)

    assert write.result()
    assert node.counter("plain", "sets") == 1


def test_a_set_that_every_node_refuses_has_a_known_outcome(connect, fake_node, threads):
    write = threads.submit(connect(fake_node.endpoint, route=False).set, "plain", "key", "value")
    fake_node.respond("unavailable", "there is no member list", REFUSED)
    with pytest.raises(covey.UnavailableError, match="no member list"):
        write.result()


def test_a_set_is_not_sent_before_the_node_has_promised_a_goodbye(connect, node, fake_node):
    cache = connect([node.endpoint, fake_node.endpoint], route=False)
    cache.set("plain", "key", "value")
    node.stop()

    with pytest.raises((covey.TimeoutError, covey.UnavailableError)):  # and not an unknown outcome
        cache.set("plain", "key", "value", timeout=1)


def test_a_read_whose_reply_was_crowded_out_is_repeated(connect, fake_node, threads):
    read = threads.submit(connect(fake_node.endpoint, route=False).get, GROUP, "key")
    fake_node.respond("overloaded", "this connection has too many replies unread")
    fake_node.respond("ok", b"value")
    assert read.result() == b"value"


def test_with_every_node_frozen_only_the_first_call_waits(connect, cluster, threads):
    cache = connect(cluster.endpoints, timeout=1)
    cache.cluster(timeout=60)
    for node in cluster:
        node.freeze()

    with pytest.raises(covey.TimeoutError):
        cache.get(GROUP, "key")

    def fails_at_once():  # the first time, unless this process was starved of CPU
        with pytest.raises(covey.TimeoutError) as caught:
            cache.set("plain", "key", "value")
        return NO_WAIT in str(caught.value)

    wait_until(fails_at_once, "a call to fail at once")
    patient = threads.submit(cache.ping, timeout=60)
    assert not wait([patient], 0.1).done
    cluster["c"].thaw()
    assert patient.result()["node"] == "c"
    for node in cluster:
        node.thaw()
    assert cache.get("plain", "key", timeout=60) is None


def test_the_probe_goes_on_with_no_call_to_drive_it(connect, fake_node):
    cache = connect(fake_node.endpoint, route=False, timeout=0.5)
    with pytest.raises(covey.TimeoutError):
        cache.get(GROUP, "key")

    senders = set()
    while len(senders) < 2:  # the call's connection, then the probe's
        senders.add(fake_node.socket.recv_multipart()[0])


@pytest.mark.unsanitized
def test_slow_loads_and_short_timeouts_are_no_outage(connect, cluster, source):
    cache = connect(cluster.endpoints)
    source.hold()

    for timeout in [0.0001] * 5 + [0.2] * 4:
        with pytest.raises(covey.TimeoutError) as caught:
            cache.get(GROUP, "slow", timeout=timeout)
        assert NO_WAIT not in str(caught.value)

    source.release()
    assert cache.get(GROUP, "slow") == value_of("slow")


def test_a_client_that_was_not_reading_sees_no_outage():
    outage = Outage(since=0, now=1)
    outage.tick(10)
    assert not outage.has_outlasted(5, now=10)

    for tick in range(20):
        outage.tick(10 + tick * 0.02)
    assert outage.has_outlasted(5, now=10.4)
    assert not outage.has_outlasted(30, now=10.4)
    assert not outage.has_outlasted(5, now=12)
