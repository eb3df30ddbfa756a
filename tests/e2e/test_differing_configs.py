"""Nodes whose files differ in their groups or in the cluster's name."""

import pytest
from helpers import GROUP, TIMEOUT, TIMEOUT_OPTION, member, take, value_of

import covey
from covey.testing import wait_until

KEYS = [f"key-{n}" for n in range(90)]


@pytest.fixture
def cluster(make_cluster, origin, cleanup):
    """Nodes a and b have GROUP, and c does not."""
    groups = {"common": {}, GROUP: {"source": origin.source()}}
    made = make_cluster(groups, down_after="4s")
    made["c"].overrides["groups"] = {"common": {}}
    cleanup.callback(origin.release)
    made.start()
    return made


def test_a_group_that_the_owner_lacks_is_served_and_not_kept(cluster, origin):
    for node in cluster["a"], cluster["b"]:
        assert node.client.get_many(GROUP, KEYS) == {key: value_of(key) for key in KEYS}
    for key in KEYS:
        assert origin.loads(key) == (2 if cluster.owner(key).name == "c" else 1)

    # The owner gains the group, and tells nobody of its writes.
    cluster["c"].overrides.clear()
    cluster["c"].reload()
    origin.default = "new"
    assert cluster["c"].client.delete(GROUP, *KEYS).unreached == []

    for node in cluster:
        assert set(node.client.get_many(GROUP, KEYS).values()) == {b"new"}


def test_gets_share_a_load_that_is_not_kept_until_a_delete(cluster, origin, dial):
    key = next(cluster.keys_of("c"))
    client = dial(cluster["a"])
    origin.hold()
    early = [client.send("get", GROUP, key, TIMEOUT_OPTION)]
    origin.wait_for_loads(1)
    early += [client.send("get", GROUP, key, TIMEOUT_OPTION)]
    wait_until(lambda: cluster["a"].counter(GROUP, "coalesced") == 1, "the second get to join")

    origin[key] = "new"
    release = origin.let_new_loads_pass()
    assert cluster["b"].client.delete(GROUP, key).unreached == []

    assert client.call("get", GROUP, key, TIMEOUT_OPTION) == ("ok", b"new")
    release()
    assert [client.reply(request) for request in early] == [("ok", value_of(key))] * 2
    assert origin.loads(key) == 2


def test_a_client_that_goes_to_owners_turns_to_the_node_that_it_was_given(cluster):
    with covey.Client(cluster["a"].endpoint, timeout=TIMEOUT) as client:
        client.cluster()
        key = next(cluster.keys_of("c"))

        assert client.get_many(GROUP, KEYS) == {key: value_of(key) for key in KEYS}
        assert client.get(GROUP, key) == value_of(key)
        assert client.delete(GROUP, key).unreached == []
        with pytest.raises(covey.NoGroupError):
            client.get("misspelt", key)


def test_a_set_that_the_owner_cannot_take_says_so(cluster):
    with pytest.raises(covey.UnavailableError, match=r"node c.*no such group"):
        cluster["a"].client.set(GROUP, next(cluster.keys_of("c")), "value")


def test_differing_groups_are_reported_until_they_agree(cluster):
    def differing(name):
        return cluster[name].client.stats()["counters"]["groups_differing"]

    cluster["a"].wait_for_log(f"node c lacks group {GROUP}")
    assert member(cluster["a"], "c")["missing_groups"] == [GROUP]
    assert member(cluster["a"], "b")["missing_groups"] == []
    assert (differing("a"), differing("c")) == (1, 0)

    cluster["c"].overrides.clear()
    cluster["c"].reload()

    cluster["a"].wait_for_log("node c has all of this node's groups again")
    assert (differing("a"), member(cluster["a"], "c")["missing_groups"]) == (0, [])


@pytest.mark.parametrize("other", ["staging", None])
def test_nodes_of_different_clusters_share_nothing(make_cluster, other):
    cluster = make_cluster({GROUP: {}})
    a, b, c = cluster
    a.overrides["cluster"] = b.overrides["cluster"] = "production"
    if other:
        c.overrides["cluster"] = other
    for node in cluster:
        node.start()
    wait_until(lambda: member(a, "b")["up"], "a to meet b")
    keys = take(5, cluster.keys_of("c"))

    for key in keys:
        assert c.client.set(GROUP, key, "foreign").unreached == ["a", "b"]

    assert a.client.get_many(GROUP, keys) == {}
    assert a.client.set(GROUP, keys[0], "ours").unreached == ["c"]
    assert (b.client.get(GROUP, keys[0]), c.client.get(GROUP, keys[0])) == (b"ours", b"foreign")
    a.wait_for_log(f"node c at .* is not of this cluster: .*production and .?{other or 'none'}")
