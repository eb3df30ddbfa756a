"""Nodes that fall silent and come back: frozen, or cut off."""

import pytest
from helpers import (
    GROUP,
    TIMEOUT_OPTION,
    make_hot,
    member,
    sleep_for,
    take,
    value_of,
    wait_for_state,
)
from relay import Network

from covey.testing import wait_until

SETTINGS = {"down_after": "2s"}
DOWN_AFTER_AND_A_SECOND = {"timeout_ms": 3000}


@pytest.fixture
def cluster(make_cluster, origin):
    return make_cluster({GROUP: {"source": origin.source()}}, **SETTINGS)


@pytest.fixture
def network(cluster, cleanup):
    return cleanup.enter_context(Network(cluster))


@pytest.fixture(params=["frozen", "cut off"])
def silence(request, cluster):
    """Starts the cluster, and gives the functions that silence node b and bring it back."""
    if request.param == "frozen":
        cluster.start()
        return cluster["b"].freeze, cluster["b"].thaw
    network = request.getfixturevalue("network")
    cluster.start()
    return lambda: network.isolate("b"), network.heal


def test_a_silent_owner_delays_gets_briefly_and_drops_what_it_missed(
    cluster, silence, origin, dial
):
    begin, end = silence
    read, deleted, replaced, untouched = take(4, cluster.keys_of("b"))
    copied = next(cluster.keys_of("a"))
    cluster["a"].client.get_many(GROUP, [read, deleted, replaced, untouched])
    clients = [dial(cluster["a"]), dial(cluster["c"])]
    make_hot(cluster["b"], copied)

    begin()
    requests = [client.send("get", GROUP, read, DOWN_AFTER_AND_A_SECOND) for client in clients]
    for client, request in zip(clients, requests, strict=True):
        assert client.reply(request) == ("ok", value_of(read))
    assert origin.loads(read) == 2

    origin[deleted] = origin[replaced] = origin[copied] = "new"
    assert cluster["a"].client.delete(GROUP, deleted, copied).unreached == ["b"]
    assert cluster["c"].client.set(GROUP, replaced, "new").unreached == ["b"]
    end()
    sleep_for(2)

    for node in cluster:
        assert set(node.client.get_many(GROUP, [deleted, replaced, copied]).values()) == {b"new"}
    cluster.settle()
    assert cluster["a"].client.get_with_meta(GROUP, untouched).owner == "b"
    assert origin.loads(untouched) == 1


def test_a_missed_flush_is_replayed(cluster, silence, origin):
    begin, end = silence
    cluster["a"].client.get_many(GROUP, range(100))

    begin()
    origin.default = "new"
    assert cluster["a"].client.flush(GROUP).unreached == ["b"]
    end()
    sleep_for(2)

    for node in cluster:
        assert set(node.client.get_many(GROUP, range(100)).values()) == {b"new"}


def test_both_sides_of_a_partition_serve_and_write(cluster, network, origin):
    cluster.start()
    keys = [next(cluster.keys_of(node.name)) for node in cluster]
    cluster["a"].client.get_many(GROUP, keys)
    network.isolate("b")

    origin.default = "new"
    assert cluster["b"].client.delete(GROUP, *keys).unreached == ["a", "c"]
    assert set(cluster["b"].client.get_many(GROUP, keys).values()) == {b"new"}
    assert len(cluster["a"].client.get_many(GROUP, keys)) == 3
    network.heal()
    sleep_for(2)

    for node in cluster:
        assert set(node.client.get_many(GROUP, keys).values()) == {b"new"}


def test_every_node_answers_across_a_one_way_cut(cluster, network, origin):
    cluster.start()
    expected = {number: value_of(number) for number in range(100)}
    network.cut("b", "a")

    wait_for_state(cluster["a"], "b", "down")
    for node in cluster:
        assert node.client.get_many(GROUP, expected) == expected
    origin.default = "new"
    assert "b" in cluster["a"].client.delete(GROUP, *expected).unreached
    network.heal()
    sleep_for(2)

    for node in cluster:
        assert set(node.client.get_many(GROUP, expected).values()) == {b"new"}


def test_a_slow_load_is_not_a_dead_peer(cluster, origin, dial):
    cluster.start()
    client, key = dial(cluster["a"]), next(cluster.keys_of("b"))
    origin.hold()
    request = client.send("get", GROUP, key, TIMEOUT_OPTION)
    wait_until(origin.loads, "the load")

    assert client.call("get", GROUP, key, DOWN_AFTER_AND_A_SECOND)[0] == "timeout"

    assert member(cluster["a"], "b")["up"]
    origin.release()
    assert client.reply(request) == ("ok", value_of(key))
    assert origin.loads() == 1
