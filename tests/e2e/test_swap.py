"""`swap`, also while keys change owners."""

import signal

import pytest
from helpers import GROUP, MIB, Dealer, Hammer, make_hot, scaled, sleep_for, take


def swapped(value):
    return {"swapped": True, "value": value, "unreached": []}


def conflict(value):
    return {"swapped": False, "value": value, "unreached": []}


@pytest.mark.parametrize("node", "ab")
def test_a_swap_stores_only_over_what_it_expects(start_plain, dial, node):
    cluster = start_plain()
    key = next(cluster.keys_of("b"))
    client = dial(cluster[node])

    for expected, value, result in [
        (b"", b"1", conflict(None)),
        (None, None, swapped(None)),
        (None, b"", swapped(b"")),
        (None, b"1", conflict(b"")),
        (b"", "text", swapped(b"text")),
        (b"tex", None, conflict(b"text")),
        ("text", bytes(MIB), swapped(bytes(MIB))),
        (None, None, conflict(bytes(MIB))),
        (bytes(MIB), None, swapped(None)),
    ]:
        assert client.result("swap", GROUP, key, expected, value) == result
        assert cluster["c"].client.get(GROUP, key) == result["value"]
    assert cluster[node].counter(GROUP, "swaps") == 9
    assert cluster["b"].counter(GROUP, "swap_conflicts") == 4


def test_a_replaced_value_keeps_its_expiry_unless_one_is_given(start_plain, dial):
    cluster = start_plain(ttl="1h", stale_while_revalidate="1h")
    key = next(cluster.keys_of("b"))
    client = dial(cluster["a"])

    def ttl_after(expected, value, options=None):
        assert client.result("swap", GROUP, key, expected, value, options)["swapped"]
        return cluster["b"].client.get_with_meta(GROUP, key).ttl

    assert 3000 < ttl_after(None, b"1") <= 3600
    assert 50 < ttl_after(b"1", b"1", {"ttl_ms": 100_000}) <= 100
    assert 50 < ttl_after(b"1", b"2") <= 100
    assert ttl_after(b"2", b"3", {"ttl_ms": 2**63}) is None
    client.result("swap", GROUP, key, b"3", b"4", {"ttl_ms": 1})
    sleep_for(0.01)
    assert client.result("swap", GROUP, key, b"4", b"5") == conflict(None)


def test_a_swap_recalls_hot_copies(start_plain, dial):
    cluster = start_plain(hot_lease="30s")
    key = next(cluster.keys_of("b"))
    cluster["a"].client.set(GROUP, key, b"old")
    make_hot(cluster["c"], key)

    assert dial(cluster["a"]).result("swap", GROUP, key, b"old", b"new") == swapped(b"new")
    assert cluster["c"].client.get(GROUP, key) == b"new"


def test_a_swap_is_refused_beside_a_source_and_past_max_value(make_cluster, origin, dial):
    cluster = make_cluster({GROUP: {"source": origin.source()}, "plain": {"max_value": 10}})
    cluster.start()
    key = next(cluster.keys_of("b"))
    client = dial(cluster["a"])

    status, message = client.call("swap", GROUP, key, None, b"new")

    assert status == "bad_request"
    assert f"group {GROUP} has a source" in message
    assert client.call("swap", "plain", key, None, bytes(11))[0] == "too_large"


def test_a_swap_sees_a_value_that_is_being_handed_over(start_plain, dial):
    cluster = start_plain(2, settings={"handoff_rate": "64KiB", "handoff_time": "60s"})
    keys = take(200, cluster.keys_of("b"))
    old = bytes(10_000)
    client = dial(cluster["a"])
    for key in keys:
        client.result("set", GROUP, key, old, {"ttl_ms": 100_000})
    cluster["b"].send_signal(signal.SIGTERM)
    cluster["a"].wait_for_log("node b is leaving")

    for key in keys[:10]:
        assert client.result("swap", GROUP, key, None, b"added") == conflict(old)
        assert client.result("swap", GROUP, key, old, b"new") == swapped(b"new")
        assert 50 < cluster["a"].client.get_with_meta(GROUP, key).ttl <= 100
    cluster["b"].kill()


class Counter:
    """Increments through one node, and records each number that it was given."""

    def __init__(self, cleanup, node, keys):
        self._client = cleanup.enter_context(Dealer(node.endpoint))
        self._seen = dict.fromkeys(keys)
        self.given = {key: [] for key in keys}

    def __call__(self):
        for key, seen in self._seen.items():
            number = int(seen or 0) + 1
            result = self._client.result("swap", GROUP, key, seen, str(number))
            self._seen[key] = result["value"]
            if result["swapped"]:
                self.given[key].append(number)


def assert_counted_once(cluster, counters):
    for key in counters[0].given:
        numbers = sorted(number for counter in counters for number in counter.given[key])
        assert numbers == list(range(1, len(numbers) + 1))
        assert cluster["a"].client.get(GROUP, key) == b"%d" % len(numbers)


def test_counters_lose_nothing_through_orderly_restarts(start_plain, cleanup):
    cluster = start_plain(4)
    keys = [*take(2, cluster.keys_of("c")), *take(2, cluster.keys_of("d"))]
    counters = [Counter(cleanup, cluster[node], keys) for node in "aabb"]

    writer = cluster["a"].client

    with Hammer(*counters, lambda: writer.delete(GROUP, *range(scaled(1000)))) as hammer:
        for name in "cdccd":
            hammer.wait_for_rounds(5)
            cluster[name].restart()
            cluster.settle()

    assert_counted_once(cluster, counters)


def test_counters_lose_nothing_as_nodes_come_and_go_in_quick_succession(start_plain, cleanup):
    cluster = start_plain()
    counters = [
        Counter(cleanup, cluster[node], range(number, 600, 2)) for number, node in enumerate("ab")
    ]

    with Hammer(*counters) as hammer:
        for _ in range(6):
            node = cluster.add_node()
            hammer.wait_for_rounds(2)
            cluster.remove_node(node.name)

    for counter in counters:
        assert_counted_once(cluster, [counter])


def test_swaps_are_atomic_while_two_nodes_each_take_a_key_for_their_own(start_plain, cleanup):
    cluster = start_plain()
    shared = {name: cluster[name].listing for name in "ab"}
    keys = take(2, cluster.keys_of("c"))
    counters = [Counter(cleanup, cluster[node], keys) for node in "abcc"]

    with Hammer(*counters) as hammer:
        hammer.wait_for_rounds(5)
        for name in shared:
            cluster[name].overrides["nodes"] = shared
            cluster[name].reload()
            hammer.wait_for_rounds(scaled(100))
        for name in shared:
            del cluster[name].overrides["nodes"]
        cluster.reload()
        hammer.wait_for_rounds(5)

    assert_counted_once(cluster, counters)
