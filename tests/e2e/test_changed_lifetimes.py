"""What a reload, or a move to another node, does to the lifetimes of cached entries."""

import pytest
from helpers import GROUP, take

import covey
from covey.testing import wait_until

KEYS = [f"key-{n}" for n in range(300)]


def lifetimes(node, keys):
    found = [node.client.get_with_meta(GROUP, key) for key in keys]
    assert {answer.via for answer in found} <= {"cache", "peer", "hot"}
    return [answer.ttl for answer in found]


@pytest.mark.parametrize("before", ["never", "30d"])
def test_a_shorter_ttl_holds_for_the_entries_that_took_the_groups(start, origin, before):
    cluster = start(1, ttl=before)
    node = cluster["a"]
    origin["from the source"] = covey.Loaded(b"value", ttl=90_000)
    node.client.get_many(GROUP, [*KEYS, "from the source"])
    node.client.set(GROUP, "set", "value")
    node.client.set(GROUP, "set with a ttl", "value", ttl=90_000)

    cluster.groups[GROUP]["ttl"] = "1h"
    cluster.reload()

    cut = lifetimes(node, [*KEYS, "set"])
    assert 1700 < min(cut) < 2400 < 3000 < max(cut) <= 3600  # spread, so they do not end together
    assert min(lifetimes(node, ["from the source", "set with a ttl"])) > 89_000


def test_entries_that_had_no_end_give_their_memory_back_unread(start):
    cluster = start(1)
    cluster["a"].client.get_many(GROUP, KEYS)

    cluster.groups[GROUP]["ttl"] = "100ms"
    cluster.reload()

    wait_until(lambda: cluster.counter(GROUP, "expirations") == len(KEYS), "the entries to expire")


def test_a_lower_negative_ttl_or_max_value_holds_for_what_is_cached(start, origin):
    cluster = start(1, negative_ttl="1h")
    client = cluster["a"].client
    origin["absent"], origin["large"] = None, bytes(2000)
    client.get_many(GROUP, ["absent", "large", "small"])

    cluster.groups[GROUP] |= {"negative_ttl": 0, "max_value": 1000}
    cluster.reload()

    origin["absent"] = "present"
    assert client.get(GROUP, "absent") == b"present"
    with pytest.raises(covey.TooLargeError):
        client.get(GROUP, "large")
    assert client.get_with_meta(GROUP, "small").via == "cache"


def test_an_entry_from_a_node_with_the_old_ttl_ends_within_the_new(start):
    cluster = start(2)
    a, b = cluster
    *loaded, own = take(21, cluster.keys_of("b"))
    b.client.get_many(GROUP, loaded)
    b.client.set(GROUP, own, "value", ttl=90_000)
    a.overrides["groups"] = {GROUP: cluster.groups[GROUP] | {"ttl": "1h"}}
    a.reload()

    b.stop()

    assert max(lifetimes(a, loaded)) <= 3600
    assert lifetimes(a, [own])[0] > 89_000


def make_stale(cluster, origin, keys):
    """Caches the keys, lets them expire, and has the source fail from then on."""
    origin.default = covey.Loaded(b"old", ttl=0.2)
    cluster["a"].client.get_many(GROUP, keys)
    cluster["a"].client.get(GROUP, "last")
    origin.default = RuntimeError("the source is down")
    wait_until(lambda: cluster["a"].client.get_with_meta(GROUP, "last").stale, "the keys to expire")


@pytest.mark.parametrize("window", ["stale_if_error", "stale_while_revalidate"])
def test_stale_entries_outlast_a_rolling_restart_during_an_outage(start, origin, window):
    cluster = start(**{window: "1h"})
    make_stale(cluster, origin, KEYS)

    for node in cluster:
        node.stop()
        cluster.start(node.name)

    assert cluster["b"].client.get_many(GROUP, KEYS) == dict.fromkeys(KEYS, b"old")
    assert cluster["b"].client.get_with_meta(GROUP, KEYS[0]).stale


def test_a_new_owner_asks_the_previous_one_for_a_stale_entry(start, origin):
    cluster = start(2, stale_if_error="1h")
    make_stale(cluster, origin, KEYS)
    newcomer = cluster.add_node(start=False)
    for node in cluster["a"], cluster["b"]:  # so slowly that only a peek can bring an entry in time
        node.overrides |= {"handoff_rate": "1KiB", "handoff_time": "1h"}
        node.reload()
    newcomer.start()
    wait_until(lambda: all(n["up"] for n in newcomer.client.cluster()["nodes"]), "c to join")

    assert newcomer.client.get_many(GROUP, KEYS) == dict.fromkeys(KEYS, b"old")
    for node in cluster:
        node.kill()


def test_a_hot_copy_ends_within_the_ttl_of_the_node_that_holds_it(start, origin):
    cluster = start(2, hot_lease="1m")
    a, b = cluster
    a.overrides["groups"] = {GROUP: cluster.groups[GROUP] | {"ttl": "1s"}}
    a.reload()
    key = next(cluster.keys_of("b"))
    wait_until(lambda: a.client.get_with_meta(GROUP, key).via == "hot", "a hot copy")

    wait_until(lambda: a.counter(GROUP, "hot_entries") == 0, "the copy to end", timeout=20)
    assert b.counter(GROUP, "entries") == 1
