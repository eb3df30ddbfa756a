"""Leased copies of other nodes' keys."""

import time

from helpers import GROUP, TIMEOUT_OPTION, make_hot, sleep_for, take, value_of

from covey import Loaded
from covey.testing import wait_until


def test_a_key_read_constantly_rarely_costs_a_peer_fetch(start, origin, dial):
    cluster = start(hot_lease="500ms")
    key, node = next(cluster.keys_of("b")), cluster["a"]
    client = dial(node)

    # Through several leases, so that renewal is part of it.
    gets, until = 0, time.monotonic() + 1.6
    while gets < 5000 or time.monotonic() < until:
        assert client.call("get", GROUP, key) == ("ok", value_of(key))
        gets += 1

    assert node.counter(GROUP, "hot_hits") >= 0.99 * gets
    assert node.counter(GROUP, "peer_fetches") <= 0.01 * gets
    assert origin.loads() == 1


def test_one_off_keys_get_no_copies_and_displace_none(start, origin):
    cluster = start(hot_lease="1m", memory="1MiB", source=origin.source(batch=1000))
    keys, node = cluster.keys_of("b"), cluster["a"]
    favourite = next(keys)
    make_hot(node, favourite)

    node.client.get_many(GROUP, take(10_000, keys))

    assert node.counter(GROUP, "hot_entries") == 1
    assert node.client.get_with_meta(GROUP, favourite).via == "hot"


def test_copies_stay_within_an_eighth_of_the_memory(start, origin):
    cluster = start(hot_lease="1m", memory="1MiB")
    origin.default = bytes(10_000)
    node = cluster["a"]

    for key in take(40, cluster.keys_of("b")):
        for _ in range(8):
            node.client.get(GROUP, key)

    assert 1 <= node.counter(GROUP, "hot_entries") <= 13
    assert node.counter(GROUP, "hot_bytes") <= 1024 * 1024 / 8


def test_a_copy_ends_when_its_key_cools(start):
    cluster = start(hot_lease="300ms")
    key, node = next(cluster.keys_of("b")), cluster["a"]
    make_hot(node, key)

    wait_until(lambda: node.counter(GROUP, "hot_entries") == 0, "the copy to end")

    assert node.client.get_with_meta(GROUP, key).via == "peer"


def test_a_copy_does_not_outlive_its_entry(start, origin):
    cluster = start(hot_lease="1m")
    key, node = next(cluster.keys_of("b")), cluster["a"]
    origin[key] = Loaded("old", 0.5)
    make_hot(node, key)
    origin[key] = "new"

    sleep_for(0.5)

    assert node.client.get(GROUP, key) == b"new"


def test_a_copy_is_recalled_after_the_owner_has_evicted_the_entry(start, origin):
    cluster = start(hot_lease="1m", max_entries=64)
    keys = cluster.keys_of("b")
    key = next(keys)
    make_hot(cluster["a"], key)
    cluster["b"].client.get_many(GROUP, take(1000, keys))
    origin[key] = "new"

    cluster["c"].client.delete(GROUP, key)

    assert cluster["a"].client.get(GROUP, key) == b"new"


def test_a_write_waits_out_the_lease_of_a_frozen_holder(start, origin, dial):
    cluster = start(hot_lease="500ms")
    key, holder = next(cluster.keys_of("b")), cluster["a"]
    reader = dial(holder)
    make_hot(holder, key)
    holder.freeze()
    origin[key] = "new"

    assert cluster["c"].client.delete(GROUP, key).unreached == []

    request = reader.send("get", GROUP, key, TIMEOUT_OPTION)
    holder.thaw()
    assert reader.reply(request) == ("ok", b"new")


def test_hot_lease_0_turns_copies_off(start):
    cluster = start(hot_lease=0)
    key = next(cluster.keys_of("b"))
    assert {cluster["a"].client.get_with_meta(GROUP, key).via for _ in range(50)} == {"peer"}
