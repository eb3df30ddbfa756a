"""Lifetimes, and the two windows in which an expired value is served on purpose."""

import time

import pytest
from helpers import GROUP, TIMEOUT_OPTION, sleep_for, value_of, wait_for_counter

import covey
from covey import Loaded
from covey.testing import wait_until

BRIEF = 0.05
HOUR = 3600


def expire(node, origin, key):
    """Leaves the value "old" in the cache, just expired."""
    origin[key] = Loaded("old", BRIEF)
    assert node.client.get(GROUP, key) == b"old"
    sleep_for(BRIEF + 0.01)


def test_a_value_is_loaded_again_after_its_ttl(start, origin):
    cluster = start(ttl="50ms")
    for number, node in enumerate(cluster):
        origin["key"] = number
        assert node.client.get(GROUP, "key") == b"%d" % number
        sleep_for(0.06)


def test_a_lifetime_comes_from_the_group_the_source_or_the_set(start, origin):
    cluster = start(ttl="1h")
    origin["from source"] = Loaded("value", 2 * HOUR)
    origin["not kept"] = Loaded("value", 0)
    cluster["a"].client.set(GROUP, "from set", "value", ttl=3 * HOUR)
    cluster["a"].client.set(GROUP, "plain set", "value")

    for node in cluster:
        for key, hours in {
            "from group": 1,
            "from source": 2,
            "from set": 3,
            "plain set": 1,
        }.items():
            assert hours * HOUR - 200 < node.client.get_with_meta(GROUP, key).ttl <= hours * HOUR
        assert node.client.get(GROUP, "not kept") == b"value"
    assert origin.loads("not kept") == 3


def test_jitter_spreads_lifetimes_and_only_shortens_them(start):
    (node,) = start(1, ttl="100h", ttl_jitter="20%")
    hours = [node.client.get_with_meta(GROUP, number).ttl / HOUR for number in range(300)]
    assert 79.9 < min(hours) < 84
    assert 96 < max(hours) <= 100


def test_not_found_is_remembered_only_with_negative_ttl(start, origin):
    cluster = start()
    origin.default = None

    def loads_for_three_gets(key, negative_ttl, pause=0):
        cluster.groups[GROUP]["negative_ttl"] = negative_ttl
        cluster.reload()
        for node in cluster:
            assert node.client.get(GROUP, key) is None
            sleep_for(pause)
        return origin.loads(key)

    assert loads_for_three_gets("off", 0) == 3
    assert loads_for_three_gets("brief", "50ms", pause=0.06) == 3
    assert loads_for_three_gets("long", "1h") == 1
    origin["long"] = "created"
    cluster["a"].client.delete(GROUP, "long")
    assert cluster["b"].client.get(GROUP, "long") == b"created"


def test_expired_entries_give_their_memory_back_unread(start, origin):
    (node,) = start(1, ttl="200ms", source=origin.source(batch=1000))
    origin.default = bytes(1000)
    node.client.get_many(GROUP, range(5000))

    wait_for_counter(node, "expirations", 5000)

    assert node.counter(GROUP, "entries") == node.counter(GROUP, "evictions") == 0
    assert node.counter(GROUP, "bytes") < 500_000


def test_a_stale_value_is_served_while_one_load_refreshes_it(start, origin):
    cluster = start(stale_while_revalidate="1h")
    expire(cluster["a"], origin, "key")
    origin["key"] = "new"
    origin.hold()

    for node in cluster.nodes * 10:
        entry = node.client.get_with_meta(GROUP, "key")
        assert (entry.value, entry.stale) == (b"old", True)
    assert cluster.counter(GROUP, "stale_hits") >= 30

    origin.release()
    wait_until(lambda: cluster["a"].client.get(GROUP, "key") == b"new", "the refreshed value")
    assert not cluster["b"].client.get_with_meta(GROUP, "key").stale
    assert origin.loads() == 2


def test_a_stale_value_covers_a_failing_source_which_is_not_hammered(start, origin):
    cluster = start(stale_if_error="1h")
    expire(cluster["a"], origin, "key")
    origin["key"] = RuntimeError("down")

    began = time.monotonic()
    for node in cluster.nodes * 100:
        entry = node.client.get_with_meta(GROUP, "key")
        assert (entry.value, entry.stale) == (b"old", True)

    assert 2 <= origin.loads() <= 3 + 10 * (time.monotonic() - began)
    assert cluster.counter(GROUP, "stale_errors") >= 300
    origin["key"] = "new"
    wait_until(lambda: cluster["a"].client.get(GROUP, "key") == b"new", "the source to be retried")


def test_a_stale_value_covers_a_source_that_hangs(start, origin, dial):
    (node,) = start(1, stale_if_error="1h")
    expire(node, origin, "key")
    origin.hold()
    assert dial(node).call("get", GROUP, "key", {"timeout_ms": 100}) == ("ok", b"old")


@pytest.mark.parametrize("window", ["stale_while_revalidate", "stale_if_error"])
def test_nothing_is_served_past_a_window(start, origin, window):
    (node,) = start(1, **{window: "50ms"})
    expire(node, origin, "key")
    origin["key"] = RuntimeError("down")
    sleep_for(0.05)

    with pytest.raises(covey.SourceError):
        node.client.get(GROUP, "key")


def test_a_deleted_value_is_not_served_stale(start, origin, dial):
    cluster = start(stale_while_revalidate="1h", stale_if_error="1h")
    expire(cluster["a"], origin, "key")
    origin["key"] = RuntimeError("down")

    cluster["b"].client.delete(GROUP, "key")

    for client in map(dial, cluster):
        assert client.call("get", GROUP, "key", TIMEOUT_OPTION)[0] == "source_error"
        assert client.call("get", GROUP, "other", TIMEOUT_OPTION) == ("ok", value_of("other"))
