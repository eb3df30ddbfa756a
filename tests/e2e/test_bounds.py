"""Queues are bounded, and a full one affects only the clients that filled it."""

import pytest
from helpers import GROUP, MIB, TIMEOUT_OPTION, resident_bytes, take, wait_for_counter

from covey.testing import wait_until


@pytest.mark.parametrize("owner", ["a", "b"])
def test_the_largest_mget_does_not_overload_an_idle_cluster(start, origin, dial, owner):
    cluster = start(2, source=origin.source(batch=1000))
    origin.default = b"v"
    keys = take(10_000, cluster.keys_of(owner, prefix="k" * 4090))

    status, items = dial(cluster["a"]).call("mget", GROUP, keys, TIMEOUT_OPTION)

    assert (status, items.count(b"v")) == ("ok", len(keys))


@pytest.mark.unsanitized
def test_values_that_wait_for_a_slow_key_are_bounded(start, origin, dial):
    (node,) = start(1, memory="8MiB")
    client = dial(node)
    origin.default = bytes(MIB)
    origin.hold()
    client.send("get", GROUP, "slow", TIMEOUT_OPTION)
    origin.wait_for_loads(1)
    release = origin.let_new_loads_pass()

    requests = []
    for batch in range(30):
        keys = [f"{batch}-{number}" for number in range(10)]
        requests.append(client.send("mget", GROUP, ["slow", *keys], TIMEOUT_OPTION))
        wait_until(
            lambda: (
                node.counter(GROUP, "entries") + node.counter(GROUP, "evictions")
                >= 10 * len(requests)
            ),
            "the loads to end",
        )
    resident, waiting = resident_bytes(node), node.counter(GROUP, "waiting_bytes")
    release()

    assert resident < 200 * MIB
    assert 64 * MIB <= waiting < 66 * MIB
    replies = [client.reply(request) for request in requests]
    items = [item for status, result in replies if status == "ok" for item in result]
    assert {item[0] for item in items if item != bytes(MIB)} <= {"overloaded"}
    wait_until(lambda: node.counter(GROUP, "waiting_bytes") == 0, "the values to be let go")


def test_an_mget_may_load_the_largest_reply(start, origin, dial):
    (node,) = start(1, memory="8MiB")
    origin.default = value = bytes(MIB - 16)
    client = dial(node)

    status, items = client.call("mget", GROUP, list(range(64)), TIMEOUT_OPTION)

    assert (status, items.count(value)) == ("ok", 64)
    assert client.call("mget", GROUP, list(range(100, 170)), TIMEOUT_OPTION)[0] == "too_large"


@pytest.mark.unsanitized
def test_a_large_reply_costs_no_small_ones_when_the_node_is_crowded(start, dial):
    (node,) = start(1, memory="64MiB")
    node.client.set(GROUP, "large", bytes(12 * MIB))
    while node.client.stats()["counters"]["unread_bytes"] < 560 * MIB:
        non_reader = dial(node, rcvhwm=1, rcvbuf=4096)
        gets = node.counter(GROUP, "gets")
        for _ in range(8):
            non_reader.send("get", GROUP, "large")
        wait_for_counter(node, "gets", gets + 8)

    client = dial(node, rcvtimeo=10_000)
    for _ in range(5):
        requests = [client.send("ping"), client.send("get", GROUP, "large"), client.send("ping")]
        assert [client.reply(request)[0] for request in requests][::2] == ["ok", "ok"]
    assert node.client.stats()["counters"]["replies_dropped"] == 0
