"""A node's side of near caches, with bare sockets. The lease is long wherever a write must end by a
confirmation, and not by the lease running out."""

import time

import pytest
import zmq
from helpers import GROUP, TIMEOUT_OPTION, Dealer, Holder, take, value_of

from covey import Loaded
from covey.testing import wait_until


@pytest.fixture
def connect(cleanup):
    return lambda node, kind=Dealer: cleanup.enter_context(kind(node.endpoint))


@pytest.fixture
def hold(connect):
    return lambda node: connect(node, Holder).take_lease()


def allow_leases(cluster, near_lease="1m"):
    """By a reload, since a node that starts with a near_lease holds its writes for that long."""
    cluster.groups[GROUP]["near_lease"] = near_lease
    cluster.reload()
    return cluster


WRITES = {
    "set": ("set", GROUP, "KEY", "new"),
    "delete": ("delete", GROUP, ["other", "KEY"]),
    "swap": ("swap", GROUP, "KEY", "old", "new"),
    "flush": ("flush", GROUP),
}


def test_every_write_waits_for_the_holder_through_any_node(start_plain, connect, hold):
    cluster = allow_leases(start_plain(2))
    key = next(cluster.keys_of("b"))
    holder = hold(cluster["b"])
    for node in cluster:
        writer = connect(node)
        for name, request in WRITES.items():
            writer.result("set", GROUP, key, "old")
            assert holder.keep(key) > 0
            write = writer.send(*(key_in(part, key) for part in request), TIMEOUT_OPTION)

            recall = holder.next_recall()
            assert (recall["lease"], recall["group"]) == (holder.lease, GROUP)
            assert recall["keys"] == (None if name == "flush" else [key.encode()])
            assert not writer.has_replied(write)
            assert holder.confirm(recall)["lease_ms"] == 60_000
            assert writer.reply(write)[1]["unreached"] == []
    assert cluster["b"].counter(GROUP, "near_recalls") == 8


def key_in(part, key):
    if isinstance(part, list):
        return [key_in(each, key) for each in part]
    return key if part == "KEY" else part


def test_only_what_the_node_holds_may_be_kept(start, origin, hold):
    cluster = allow_leases(start(2, ttl="100s", negative_ttl="10s", hot_lease=0))
    holder = hold(cluster["a"])
    own, absent, failing, brief = take(4, cluster.keys_of("a"))
    origin[absent], origin[failing] = None, RuntimeError("no")
    origin[brief] = Loaded("for now", ttl=0)
    keys = [own, absent, failing, brief, next(cluster.keys_of("b")), ""]

    holder.result("mget", GROUP, keys, {"lease": holder.lease})
    kept = holder.extra["keep_ms"]
    assert 50_000 < kept[0] < 99_000
    assert 5000 < kept[1] < 9900
    assert kept[2:] == [0, 0, 0, 0]
    assert cluster["a"].counter(GROUP, "near_keys") == 2

    assert holder.result("claim", GROUP, own, {"lease": holder.lease}) == {"value": value_of(own)}
    assert holder.extra["keep_ms"][0] > 0
    holder.result("get", GROUP, own, {"lease": holder.lease + 1})
    assert holder.extra is None


def test_a_load_that_a_write_has_overtaken_is_not_kept(start, origin, connect, hold):
    (node,) = allow_leases(start(1))
    holder = hold(node)
    origin.hold()
    get = holder.send("get", GROUP, "key", {"lease": holder.lease} | TIMEOUT_OPTION)
    origin.wait_for_loads(1)
    connect(node).result("delete", GROUP, "key")
    origin.release()

    assert holder.reply(get) == ("ok", value_of("key"))
    assert holder.extra == {"keep_ms": [0]}


def test_a_copy_that_outlasts_its_entry_goes_when_the_key_is_found_absent_or_computed(
    start_plain, connect, hold
):
    (node,) = allow_leases(start_plain(1, max_entries=1))
    holder, writer = hold(node), connect(node)

    def keep_and_evict():
        writer.result("set", GROUP, "key", "old")
        assert holder.keep("key") > 0
        writer.result("set", GROUP, "other", "evicts it")

    for expected in ("old", None):
        keep_and_evict()
        swap = writer.send("swap", GROUP, "key", expected, None)
        recall = holder.next_recall()
        assert not writer.has_replied(swap)
        holder.confirm(recall)
        assert writer.reply(swap)[1]["value"] is None

    keep_and_evict()
    token = writer.result("claim", GROUP, "key")["token"]
    assert writer.result("fill", GROUP, "key", token, "new") == {"kept": True}
    assert holder.next_recall()["keys"] == [b"key"]


def test_a_group_without_near_lease_pays_nothing(make_cluster, hold):
    cluster = make_cluster({GROUP: {}, "near": {"near_lease": "1m"}}, 2)
    cluster.start()
    holder = hold(cluster["a"])
    key, lost = next(cluster.keys_of("a")), next(cluster.keys_of("b"))
    holder.result("set", GROUP, key, "value")
    assert holder.keep(key) == 0

    cluster["b"].kill()
    assert holder.result("delete", GROUP, [key, lost]) == {"unreached": ["b"]}
    status, message = holder.call("delete", "near", lost, {"timeout_ms": 500})
    assert (status, "waits for a near_lease" in message) == ("timeout", True)
    assert "near_lease of group near is not below" in cluster["a"].log
    assert cluster["a"].counter(GROUP, "near_bytes") == 0


def test_a_node_with_no_such_group_grants_no_lease(start, connect):
    (node,) = start(1)
    refusal = {"lease": None, "new": False, "serial": 0, "lease_ms": 0}
    assert connect(node).result("lease", None, 0) == refusal
    assert connect(node).result("lease", 5, 0) == refusal | {"lease": 5}


def test_a_client_that_renews_but_never_confirms_delays_one_write(start, connect, hold):
    (node,) = allow_leases(start(1), "2s")
    writer = connect(node)
    holder = hold(node)
    assert holder.keep("one") > 0
    assert holder.keep("two") > 0
    asked_at = time.monotonic()
    assert holder.result("lease", holder.lease, 0)["lease_ms"] == 2000

    write = writer.send("delete", GROUP, "one")
    holder.next_recall()
    wait_until(lambda: not holder.result("lease", holder.lease, 0)["lease_ms"], "a refusal")
    assert writer.reply(write)[0] == "ok"
    assert time.monotonic() - asked_at >= 2
    assert node.client.stats()["counters"]["near_lapses"] == 1
    assert holder.keep("three") == 0


def test_ending_a_lease_ends_the_wait_and_frees_the_record(start, connect, hold):
    (node,) = allow_leases(start(1))
    holder, writer = hold(node), connect(node)
    assert holder.keep("one") > 0
    assert holder.keep("two") > 0
    assert node.client.stats()["counters"]["near_leases"] == 1
    write = writer.send("delete", GROUP, "one")
    holder.next_recall()

    assert holder.result("end_lease", holder.lease) == {}
    assert writer.reply(write)[0] == "ok"
    wait_until(lambda: node.counter(GROUP, "near_bytes") == 0, "the record to go")
    assert node.client.stats()["counters"]["near_leases"] == 0


@pytest.mark.parametrize(
    ("change", "group"), [({"ttl": "1h"}, GROUP), ({"near_lease": "30s"}, None)]
)
def test_a_reload_recalls_what_it_outdates(start, hold, change, group):
    cluster = allow_leases(start(1))
    holder = hold(cluster["a"])
    assert holder.keep("key") == 2**31 - 1
    cluster.groups[GROUP] |= change
    cluster.reload()

    recall = holder.next_recall()
    assert (recall["group"], recall["keys"]) == (group, None)
    assert (holder.confirm(recall)["lease_ms"] > 0) == (group is not None)


def test_a_node_that_stops_recalls_first_and_nobody_waits_for_it(start, connect, hold):
    cluster = allow_leases(start(2))
    key = next(cluster.keys_of("b"))
    holder = hold(cluster["b"])
    assert holder.keep(key) > 0
    cluster["b"].send_signal(15)

    assert holder.confirm(holder.next_recall())["lease_ms"] == 0
    assert cluster["b"].running
    holder.send("end_lease", holder.lease)
    cluster["b"].wait_for_exit()
    assert connect(cluster["a"]).result("delete", GROUP, key) == {"unreached": ["b"]}
    cluster["b"].start()
    assert connect(cluster["b"]).result("delete", GROUP, key) == {"unreached": []}


@pytest.mark.parametrize(("nodes", "restarts"), [(1, True), (2, False), (2, True)])
def test_writes_wait_out_the_leases_of_a_node_that_crashed(start, connect, hold, nodes, restarts):
    cluster = start(nodes, near_lease="1s")
    cluster["a"].client.flush(GROUP)
    key = next(cluster.keys_of("a"))
    holder = hold(cluster["a"])
    asked_at = time.monotonic()
    lease_ms = holder.result("lease", holder.lease, 0)["lease_ms"]
    assert holder.keep(key) > 0
    cluster["a"].kill()
    if restarts:
        cluster["a"].start()

    connect(cluster["a" if restarts else "b"]).result("delete", GROUP, key)
    assert time.monotonic() - asked_at >= lease_ms / 1000 > 0


def test_recalls_go_only_to_the_connection_that_asked(start, connect, hold):
    (node,) = allow_leases(start(1))
    holder, reader = hold(node), connect(node, Holder)
    reader.lease = holder.lease
    assert reader.keep("key") > 0
    write = reader.send("delete", GROUP, "key")
    holder.confirm(holder.next_recall())
    assert reader.reply(write)[0] == "ok"
    assert reader.recalls == []


def test_malformed_requests_say_what_is_wrong(start, connect, cleanup):
    (node,) = allow_leases(start(1))
    client = connect(node)
    for request, message in [
        (("lease",), '[id, "lease", lease or nil, serial, {options}?]'),
        (("lease", "seven", 0), "the lease must be an unsigned integer or nil"),
        (("lease", None, -1), "the serial must be an unsigned integer or nil"),
        (("end_lease", 1.5), "the lease must be an unsigned integer or nil"),
        (("get", GROUP, "key", {"lease": True}), "lease must be an unsigned integer or nil"),
        (("mget", GROUP, [], {"at_once": 1}), "at_once must be true or false"),
    ]:
        status, result = client.call(*request)
        assert status == "bad_request"
        assert message in result

    proxied = cleanup.enter_context(Dealer(node.endpoint)).socket
    proxied.send_multipart([b"hop", b""], zmq.SNDMORE)
    proxied.send(b"\x94\x01\xa5lease\xc0\x00")
    assert b"no ZeroMQ proxy" in proxied.recv_multipart()[-1]


def test_a_lease_number_may_come_back_as_a_float(start, hold):
    (node,) = allow_leases(start(1))
    holder = hold(node)
    holder.lease = float(holder.lease)
    assert holder.keep("key") > 0
    assert holder.result("lease", holder.lease, 0.0)["lease_ms"] > 0


def test_at_once_answers_what_it_can_and_starts_nothing(make_cluster, origin, connect):
    cluster = make_cluster({GROUP: {"source": origin.source()}, "plain": {}}, 2)
    cluster.start()
    client = connect(cluster["a"])
    held, missing = take(2, cluster.keys_of("a"))
    keys = [held, missing, next(cluster.keys_of("b")), ""]
    refusal = ["bad_request", "the key is empty"]

    for group, absence in [(GROUP, False), ("plain", None)]:
        client.result("set", group, held, "value")
        items = client.result("mget", group, keys, {"at_once": True})
        assert items == [b"value", absence, False, refusal]
        assert cluster["a"].counter(group, "peer_fetches") == 0
    assert cluster["a"].counter(GROUP, "gets") == 1
    assert origin.loads() == 0
