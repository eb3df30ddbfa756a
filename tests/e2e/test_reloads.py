"""SIGHUP, and member lists that differ."""

import signal

import pytest
from helpers import GROUP, TIMEOUT_OPTION, member, take, value_of

import covey
from covey.testing import ClusterError, wait_until


def test_groups_come_and_go_and_the_others_keep_their_entries(start, origin):
    cluster = start()
    client = cluster["a"].client
    client.get_many(GROUP, range(100))

    cluster.groups["extra"] = {}
    cluster.reload()
    client.set("extra", "key", "value")
    assert cluster["b"].client.get("extra", "key") == b"value"

    del cluster.groups["extra"]
    cluster.reload()
    with pytest.raises(covey.NoGroupError):
        client.get("extra", "key")
    assert len(client.get_many(GROUP, range(100))) == origin.loads() == 100


def test_budgets_and_lifetimes_change(start, origin):
    cluster = start(1)
    node = cluster["a"]
    origin.default = bytes(1000)
    node.client.get_many(GROUP, range(1000))
    node.client.get(GROUP, "recent")

    cluster.groups[GROUP] |= {"memory": "256KiB", "ttl": "1h"}
    cluster.reload()

    wait_until(lambda: node.counter(GROUP, "bytes") <= 256 * 1024, "the group to shrink")
    assert node.client.get_with_meta(GROUP, "recent").via == "cache"
    assert 3400 < node.client.get_with_meta(GROUP, "later").ttl <= 3600


def test_a_load_under_way_outlasts_the_removal_of_its_group(start, origin, dial):
    cluster = start(1)
    client = dial(cluster["a"])
    origin.hold()
    request = client.send("get", GROUP, "key", TIMEOUT_OPTION)
    origin.wait_for_loads(1)

    cluster.groups = {"other": {}}
    cluster.reload()

    assert client.call("get", GROUP, "key")[0] == "no_group"
    origin.release()
    assert client.reply(request) == ("ok", value_of("key"))


def test_a_bad_file_is_refused_and_the_running_config_stays(start, origin):
    cluster = start(1)
    node = cluster["a"]
    node.client.get(GROUP, "key")

    cluster.groups = {"extra": {}, GROUP: {"tll": "1s"}}
    with pytest.raises(ClusterError, match=r'a\.yaml:\d+: .*"tll"'):
        node.reload()
    node.config_path.unlink()
    logged = len(node.log)
    node.send_signal(signal.SIGHUP)
    node.wait_for_log("reload refused", start=logged)

    assert list(node.client.stats()["groups"]) == [GROUP]
    assert node.client.get_with_meta(GROUP, "key").via == "cache"


def test_a_node_taken_off_the_list_is_not_missed(start):
    cluster = start()
    cluster.remove_node("b")

    assert [node["name"] for node in cluster["a"].client.cluster()["nodes"]] == ["a", "c"]
    assert cluster["a"].client.flush(GROUP).unreached == []


@pytest.fixture
def disagreeing_cluster(make_cluster, origin):
    """Two nodes, each of which gives the other nearly all the weight."""
    cluster = make_cluster({GROUP: {"source": origin.source(), "hot_lease": "1m"}}, 2)
    a, b = cluster
    a.overrides["nodes"] = {"a": a.listing, "b": b.listing | {"weight": 20}}
    b.overrides["nodes"] = {"a": a.listing | {"weight": 20}, "b": b.listing}
    a.start()
    b.start()
    wait_until(lambda: member(a, "b")["up"] and member(b, "a")["up"], "the nodes to meet")
    return cluster


def disputed_keys(count):
    at_a, at_b = covey.Ring({"a": 1, "b": 20}), covey.Ring({"a": 20, "b": 1})
    return take(count, (n for n in range(10_000) if (at_a.owner(n), at_b.owner(n)) == ("b", "a")))


def test_two_nodes_that_take_each_other_for_the_owner_both_answer(disagreeing_cluster, dial):
    clients = [dial(node) for node in disagreeing_cluster]
    keys = disputed_keys(100)

    requests = [
        (c, key, c.send("get", GROUP, key, TIMEOUT_OPTION)) for key in keys for c in clients
    ]

    for client, key, request in requests:
        assert client.reply(request) == ("ok", value_of(key))
    assert disagreeing_cluster.counter(GROUP, "peer_requests") <= 200


def test_a_write_holds_while_the_lists_differ(disagreeing_cluster, origin):
    keys = disputed_keys(2)
    for writer, key in zip(disagreeing_cluster, keys, strict=True):
        for node in disagreeing_cluster.nodes * 10:
            node.client.get(GROUP, key)
        origin[key] = "new"

        assert writer.client.delete(GROUP, key).unreached == []

        assert [node.client.get(GROUP, key) for node in disagreeing_cluster] == [b"new"] * 2


def test_differing_lists_are_reported_until_they_agree(disagreeing_cluster):
    a, b = disagreeing_cluster
    assert not member(a, "b")["agrees"]
    assert not a.client.cluster()["settled"]
    a.wait_for_log("node b has a different member list")

    a.overrides.clear()
    b.overrides.clear()
    disagreeing_cluster.reload()

    assert member(a, "b")["agrees"]


def test_a_write_reaches_a_node_that_the_others_do_not_list_yet(start, origin):
    cluster = start(2, hot_lease="1m")
    newcomer = cluster.add_node(start=False)
    newcomer.start()
    wait_until(lambda: len(cluster["a"].client.cluster()["nodes"]) == 3, "a to hear from c")
    assert (member(cluster["a"], "c")["weight"], member(cluster["a"], "c")["up"]) == (0, False)
    keys = range(60)
    for node in cluster:
        node.client.get_many(GROUP, keys)

    origin.default = "new"
    assert cluster["a"].client.delete(GROUP, *keys).unreached == []

    for node in cluster:
        assert set(node.client.get_many(GROUP, keys).values()) == {b"new"}
