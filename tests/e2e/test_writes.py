"""No old value after a write."""

import collections

import pytest
from helpers import GROUP, MIB, TIMEOUT_OPTION, Hammer, make_hot, scaled, value_of, wait_for_counter

import covey
from covey.testing import wait_until

ROUNDS = scaled(10_000)
REACHED_ALL = ("ok", {"unreached": []})


def test_a_group_with_no_source_is_a_plain_cache(make_cluster):
    cluster = make_cluster({GROUP: {}, "other": {}})
    cluster.start()
    a, b, c = (node.client for node in cluster)
    values = {number: b"\0\xff%d" % number for number in range(30)} | {"empty": b""}
    c.set("other", 1, "kept")

    assert a.get(GROUP, 1) is None
    for key, value in values.items():
        assert a.set(GROUP, key, value).unreached == []
    assert b.get_many(GROUP, values) == values

    assert c.delete(GROUP, "empty").unreached == []
    assert b.delete(GROUP, *range(1, 30), "never set").unreached == []
    assert a.get_many(GROUP, values) == {0: values[0]}

    assert b.flush(GROUP).unreached == []
    assert c.get_many(GROUP, values) == {}
    assert cluster.counter(GROUP, "entries") == 0
    assert a.get("other", 1) == b"kept"


def test_a_set_too_large_to_keep_leaves_the_old_value_whole(start):
    cluster = start(memory="1MiB")
    cluster["a"].client.set(GROUP, "key", "old")

    for node in cluster:
        with pytest.raises(covey.TooLargeError):
            node.client.set(GROUP, "key", bytes(MIB // 2))
        assert [each.client.get(GROUP, "key") for each in cluster] == [b"old"] * 3


def test_a_write_without_hot_copies_needs_only_the_owner(start):
    cluster = start(4)
    key = next(cluster.keys_of("b"))
    cluster["c"].client.get(GROUP, key)
    cluster["c"].freeze()
    cluster["d"].freeze()

    assert cluster["a"].client.set(GROUP, key, "new").unreached == []
    assert cluster["a"].client.delete(GROUP, key).unreached == []


def send_write(kind, client, key, value):
    """Brings the cache in line with a source that has just changed."""
    arguments = {"delete": [key], "set": [key, value], "flush": []}[kind]
    return client.send(kind, GROUP, *arguments, TIMEOUT_OPTION)


def write(kind, client, key, value):
    assert client.reply(send_write(kind, client, key, value)) == REACHED_ALL


@pytest.mark.parametrize("kind", ["delete", "set", "flush"])
def test_a_write_during_a_slow_load_outlasts_it(start, origin, dial, kind):
    cluster = start()
    key = next(cluster.keys_of("b"))
    clients = [dial(node) for node in cluster]
    origin[key] = "old"
    origin.hold()
    early = [client.send("get", GROUP, key, TIMEOUT_OPTION) for client in clients]
    origin.wait_for_loads(1)
    wait_for_counter(cluster["b"], "peer_requests", 2)

    origin[key] = "new"
    finish_old_load = origin.let_new_loads_pass()
    write(kind, clients[2], key, "new")
    assert clients[1].call("get", GROUP, key, TIMEOUT_OPTION) == ("ok", b"new")
    late = [client.send("get", GROUP, key, TIMEOUT_OPTION) for client in clients]
    wait_for_counter(cluster, "gets", 7)
    finish_old_load()

    for client, before, after in zip(clients, early, late, strict=True):
        assert client.reply(before) in (("ok", b"old"), ("ok", b"new"))
        assert client.reply(after) == ("ok", b"new")
        assert client.call("get", GROUP, key) == ("ok", b"new")
    assert origin.loads() == (1 if kind == "set" else 2)


@pytest.mark.parametrize("kind", ["delete", "set", "flush"])
def test_a_write_recalls_hot_copies(start, origin, dial, kind):
    cluster = start(hot_lease="1m")
    for version, (writer, key) in enumerate(zip(cluster, cluster.keys_of("b"), strict=False)):
        make_hot(cluster["a"], key)
        make_hot(cluster["c"], key)
        origin[key] = version

        write(kind, dial(writer), key, str(version))

        assert [node.client.get(GROUP, key) for node in cluster] == [b"%d" % version] * 3


@pytest.mark.parametrize("kind", ["delete", "set", "flush"])
def test_no_read_after_a_write_is_older_in_10_000_rounds(start, origin, dial, kind):
    cluster = start(source=origin.source(batch=10))
    keys = [next(cluster.keys_of(node.name)) for node in cluster]
    readers, writers = [dial(node) for node in cluster], [dial(node) for node in cluster]
    acknowledged = dict.fromkeys(keys, 0)
    origin.default = "0"
    in_flight = collections.deque()

    def check_reads(leave):
        while len(in_flight) > leave:
            reader, request, floors = in_flight.popleft()
            status, result = reader.reply(request)
            assert status == "ok", result
            values = result if isinstance(result, list) else [result]
            for (key, floor), value in zip(floors.items(), values, strict=True):
                assert int(value) >= floor, f"{key} went back from {floor} to {value}"

    # Each key has a round under way, through a different node each time. The reads that test one
    # write are not waited for, so they race with the next ones.
    for version in range(1, ROUNDS // len(keys) + 2):
        writers.append(writers.pop(0))
        writes = []
        for key, writer in zip(keys, writers, strict=True):
            origin[key] = version
            writes.append((key, writer, send_write(kind, writer, key, str(version))))
        for key, writer, request in writes:
            assert writer.reply(request) == REACHED_ALL
            acknowledged[key] = version
            for reader in readers:
                in_flight.append(
                    (reader, reader.send("get", GROUP, key, TIMEOUT_OPTION), {key: version})
                )
        for reader in readers:
            in_flight.append(
                (reader, reader.send("mget", GROUP, keys, TIMEOUT_OPTION), {**acknowledged})
            )
        check_reads(leave=12)
    check_reads(leave=0)

    assert cluster.counter(GROUP, "hot_hits") > 0


def test_a_flush_of_many_entries_empties_the_group_while_others_are_served(start, origin):
    (node,) = start(1, source=origin.source(batch=1000))
    node.client.get_many(GROUP, range(50_000))
    full = node.counter(GROUP, "bytes")

    def read():
        assert node.client.get(GROUP, "key") == value_of("key")

    with Hammer(read) as reader:
        node.client.flush(GROUP)
        assert node.client.get_with_meta(GROUP, 49_999).via == "source"
        wait_until(lambda: node.counter(GROUP, "bytes") < full / 4, "the memory to come back")
        reader.wait_for_rounds(10)
