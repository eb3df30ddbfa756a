"""A group keeps to its budget, and so does the process."""

import signal

import pytest
from helpers import GROUP, MIB, TIMEOUT_OPTION, resident_bytes, take, value_of

from covey.testing import wait_until


def test_the_least_recently_used_entries_make_room(start, origin):
    (node,) = start(1, max_entries=200)
    for number in range(1000):
        node.client.get_many(GROUP, ["favourite", number])

    assert 150 <= node.counter(GROUP, "entries") <= 200
    assert node.counter(GROUP, "evictions") == 1001 - node.counter(GROUP, "entries")
    assert origin.loads("favourite") == 1
    assert node.client.get_with_meta(GROUP, 999).via == "cache"
    assert node.client.get_with_meta(GROUP, 0).via == "source"


def test_each_group_has_its_own_budget(make_cluster):
    cluster = make_cluster({"small": {"memory": "256KiB"}, "idle": {"memory": "256KiB"}}, 1)
    cluster.start()
    node = cluster["a"]
    node.client.set("idle", "key", "kept")

    for number in range(500):
        node.client.set("small", number, bytes(4000))
        assert node.counter("small", "bytes") <= 256 * 1024

    assert node.counter("small", "bytes") > 4000 * node.counter("small", "entries") > 128 * 1024
    assert node.client.get("idle", "key") == b"kept"


def test_a_value_over_a_quarter_of_the_memory_is_served_and_not_kept(start, origin):
    cluster = start(memory="1MiB")
    fits, over = take(2, cluster.keys_of("b"))
    origin[fits], origin[over] = bytes(250 * 1024), bytes(300 * 1024)

    for node in cluster:
        assert len(node.client.get(GROUP, fits)) == 250 * 1024
        assert len(node.client.get(GROUP, over)) == 300 * 1024

    assert (origin.loads(fits), origin.loads(over)) == (1, 3)


@pytest.mark.unsanitized
def test_resident_size_follows_the_budget(start, origin):
    budget = 32 * MIB
    (node,) = start(1, memory=budget, source=origin.source(batch=1000, concurrency=2))
    at_rest = resident_bytes(node)

    for phase, (size, count) in enumerate([(100, 300_000), (100_000, 2000), (1000, 100_000)]):
        origin.default = bytes(size)
        step = min(5000, MIB // size)
        for first in range(0, count, step):
            node.client.get_many(GROUP, [f"{phase}-{n}" for n in range(first, first + step)])

        assert 0.9 * budget < node.counter(GROUP, "bytes") <= budget
        assert resident_bytes(node) - at_rest < 1.05 * budget + 32 * MIB


@pytest.mark.unsanitized
def test_resident_size_follows_a_cut_budget(start, origin):
    cluster = start(1, memory="128MiB", source=origin.source(batch=1000, concurrency=2))
    node, count = cluster["a"], 240_000
    at_rest = resident_bytes(node)
    origin.default = bytes(500)
    for first in range(0, count, 2000):
        node.client.get_many(GROUP, range(first, first + 2000))
    hot = range(0, count // 2, 30)
    node.client.get_many(GROUP, hot)
    assert resident_bytes(node) - at_rest > 120 * MIB

    cluster.groups[GROUP]["memory"] = "4MiB"
    cluster.reload()

    wait_until(lambda: resident_bytes(node) - at_rest < 24 * MIB, "the memory to go back")
    node.client.get_many(GROUP, hot)
    assert node.counter(GROUP, "loads") == count


@pytest.mark.unsanitized
def test_a_burst_of_batches_holds_no_copies_beyond_the_unread_replies(start, origin, dial):
    (node,) = start(1)
    origin["k"] = bytes(32_000)
    node.client.get(GROUP, "k")
    dealer = dial(node, rcvhwm=1, rcvbuf=4096)
    dealer.call("ping")

    node.send_signal(signal.SIGSTOP)
    for _ in range(60):
        dealer.send("mget", GROUP, ["k"] * 100)
    node.send_signal(signal.SIGCONT)

    wait_until(lambda: node.counter(GROUP, "gets") == 6001, "the gets to be answered")
    assert resident_bytes(node, "VmHWM") < 150 * MIB


def test_a_client_that_never_reads_holds_up_nobody(start, origin, dial):
    (node,) = start(1)
    origin["large"] = bytes(MIB)
    node.client.get(GROUP, "large")
    non_reader = dial(node, rcvhwm=1, rcvbuf=4096)

    requests = [non_reader.send("get", GROUP, "large", TIMEOUT_OPTION) for _ in range(1000)]
    wait_until(lambda: node.counter(GROUP, "gets") == 1001, "the gets to be answered")

    assert len(node.client.get(GROUP, "large")) == MIB
    assert node.client.get(GROUP, "other") == value_of("other")
    replies = [non_reader.receive()[:2] for _ in requests]
    assert sorted(reply_id for reply_id, _ in replies) == requests
    assert {status for _, status in replies} == {"ok", "overloaded"}
    assert non_reader.call("get", GROUP, "large")[0] == "ok"


@pytest.mark.unsanitized
def test_unread_replies_are_bounded_and_the_lost_ones_counted(start, origin, dial):
    (node,) = start(1)
    origin["large"], origin["small"] = bytes(MIB), bytes(200)
    non_reader = dial(node, rcvhwm=1, rcvbuf=4096)
    for _ in range(2000):
        non_reader.send("get", GROUP, "large", TIMEOUT_OPTION)

    for _ in range(100):
        for _ in range(20_000):
            non_reader.send("get", GROUP, "small", TIMEOUT_OPTION)
        if node.client.stats()["counters"]["replies_dropped"]:
            break

    wait_until(lambda: node.client.stats()["counters"]["replies_dropped"], "a dropped reply")
    assert len(node.client.get(GROUP, "large")) == MIB
    assert resident_bytes(node, "VmHWM") < 300 * MIB
