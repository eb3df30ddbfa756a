"""Restarts and broken links at the moments when an old value could outlive a write."""

import pytest
from helpers import GROUP, TIMEOUT_OPTION, take, wait_for_state
from relay import Flow, Network

from covey.testing import wait_until

NEW = b"new"


@pytest.fixture
def cluster(make_cluster, origin):
    return make_cluster({GROUP: {"source": origin.source()}}, down_after="2s")


@pytest.fixture
def network(cluster, cleanup):
    return cleanup.enter_context(Network(cluster))


def silent_link(network, caller, callee):
    return network.holding(Flow(caller, callee, replies=False), Flow(callee, caller, replies=True))


def values(node, keys):
    return set(node.client.get_many(GROUP, keys).values())


def peers_up(node):
    peers = [each for each in node.client.cluster()["nodes"] if each["name"] != node.name]
    return sum(peer["state"] == "up" for peer in peers)


def test_a_write_reaches_a_joining_node_that_its_restarted_owner_has_not_met(
    cluster, network, origin
):
    a, b, c = cluster
    cluster.settings["down_after"] = "20s"
    for node in (a, b):
        node.overrides["nodes"] = {"a": a.listing, "b": b.listing}
    keys = take(40, cluster.keys_of("c"))
    for node in cluster:
        node.start()
    wait_until(lambda: all(peers_up(node) == 2 for node in cluster), "all to be in contact")
    c.client.get_many(GROUP, keys)

    # c would introduce itself within a second. The silence only holds that moment open.
    with silent_link(network, "c", "a"):
        a.kill()
        a.start()
        wait_for_state(b, "a", "up")
        origin.default = NEW
        unreached = b.client.delete(GROUP, *keys).unreached
        for node in cluster:
            assert node.name in unreached or values(node, keys) == {NEW}

    for node in cluster:
        node.overrides.clear()
    cluster.reload()
    for node in cluster:
        assert values(node, keys) == {NEW}


def test_a_restarted_node_takes_nothing_from_one_that_has_missed_a_write(
    cluster, network, origin, dial
):
    a, b, c = cluster
    keys = take(20, cluster.keys_of("c"))
    cluster.start()
    a.client.get_many(GROUP, keys)
    c.freeze()
    for node in (a, b):  # or the delete would wait for c in its socket
        wait_for_state(node, "c", "down")
    origin.default = NEW
    assert a.client.delete(GROUP, *keys).unreached == ["c"]

    # The silence keeps a's replay from winning the race with b's fetch.
    with silent_link(network, "a", "c"):
        b.restart()
        client = dial(b)
        request = client.send("mget", GROUP, keys, TIMEOUT_OPTION)
        client.call("ping")
        c.thaw()

        assert client.reply(request) == ("ok", [NEW] * len(keys))


def test_a_node_that_one_peer_cannot_reach_passes_no_old_value_to_another(cluster, network, origin):
    a, b, _ = cluster
    keys = take(40, cluster.keys_of("c"))
    cluster.start()
    b.client.get_many(GROUP, keys)

    with silent_link(network, "a", "c"):
        wait_for_state(a, "c", "down")
        origin.default = NEW
        assert a.client.delete(GROUP, *keys).unreached == ["c"]

        assert values(b, keys) == {NEW}
        assert values(a, keys) == {NEW}
