"""Gets on a healthy cluster: the path that they take, and what they return."""

import json
import sqlite3
from contextlib import closing

import pytest
from helpers import GROUP, TIMEOUT_OPTION, take, value_of

AWKWARD_KEYS = [
    b"two words",
    b" padded ",
    b"a+b",
    b"a b",
    b"a%20b",
    b"/leading",
    b"../up",
    b'it\'s "quoted"',
    b"nul\0inside",
    b"nul\0other",
    b"\0",
    b"\xff\xfe\x80",
    "naïve 鳥".encode(),
    b"line\r\nbreak",
    b"k" * 4096,
]


def test_a_key_is_loaded_once_by_its_owner(start, origin):
    cluster = start(hot_lease=0)
    key = next(cluster.keys_of("b"))

    ways = [cluster[name].client.get_with_meta(GROUP, key) for name in "bbac"]

    assert [entry.via for entry in ways] == ["source", "cache", "peer", "peer"]
    assert {(entry.value, entry.owner, entry.ttl, entry.stale) for entry in ways} == {
        (value_of(key), "b", None, False)
    }
    assert origin.loads() == 1
    for counter, counts in {
        "gets": [1, 2, 1],
        "hits": [0, 1, 0],
        "loads": [0, 1, 0],
        "peer_fetches": [1, 0, 1],
        "peer_requests": [0, 2, 0],
        "entries": [0, 1, 0],
    }.items():
        assert [node.counter(GROUP, counter) for node in cluster] == counts, counter


def test_not_found_and_errors_come_from_the_owner_with_no_second_load(start, origin, dial):
    cluster = start()
    missing, broken = take(2, cluster.keys_of("b"))
    origin[missing] = None
    origin[broken] = RuntimeError("the disk is on fire")
    client = dial(cluster["a"])

    assert client.call("get", GROUP, missing) == ("not_found", None)
    status, message = client.call("get", GROUP, broken)

    assert status == "source_error"
    assert "the disk is on fire" in message
    assert origin.loads(missing) == origin.loads(broken) == 1
    assert cluster["a"].counter(GROUP, "loads") == 0
    assert cluster["b"].counter(GROUP, "load_errors") == 1


def test_mget_answers_each_key_in_order_and_a_bad_key_fails_alone(start, origin, dial):
    cluster = start()
    keys = [f"key-{number}" for number in range(300)]
    origin["missing"] = None
    origin["empty"] = b""
    origin["broken"] = RuntimeError("no")
    odd = ["missing", "empty", 7, keys[0], "broken", "", "k" * 4097, 1.5]

    status, items = dial(cluster["a"]).call("mget", GROUP, keys + odd, TIMEOUT_OPTION)

    assert status == "ok"
    assert items[:-4] == [*map(value_of, keys), None, b"", value_of("7"), value_of(keys[0])]
    failures = [status for status, _ in items[-4:]]
    assert failures == ["source_error", "bad_request", "too_large", "bad_request"]
    assert origin.loads() == len(keys) + 4


def test_awkward_keys_and_values_come_back_exact_through_a_peer(start, origin):
    cluster = start(hot_lease=0)
    origin.default = lambda key: key + bytes(range(256))
    expected = {key: key + bytes(range(256)) for key in AWKWARD_KEYS}

    for node in cluster:
        assert {key: node.client.get(GROUP, key) for key in AWKWARD_KEYS} == expected
        assert node.client.get_many(GROUP, AWKWARD_KEYS) == expected

    assert [origin.loads(key) for key in AWKWARD_KEYS] == [1] * len(AWKWARD_KEYS)
    assert cluster.counter(GROUP, "peer_fetches") == 4 * len(AWKWARD_KEYS)


def test_sqlite_rows_become_values(make_cluster, tmp_path, dial):
    rows = [("Tom", 630), ("x' OR '1'='1", 1), ("Nil", None), ("Twin", 1), ("Twin", 2)]
    with closing(sqlite3.connect(tmp_path / "scores.db")) as database, database:
        database.execute("CREATE TABLE scores (name TEXT, score INTEGER)")
        database.executemany("INSERT INTO scores VALUES (?, ?)", rows)

    def group(columns):
        query = f"SELECT {columns} FROM scores WHERE name = ?"
        return {"source": {"type": "sqlite", "path": "scores.db", "query": query}}

    cluster = make_cluster({"scores": group("score"), "rows": group("name, score")})
    cluster.start()

    for client in map(dial, cluster):
        assert client.call("get", "scores", "Tom") == ("ok", b"630")
        assert client.call("get", "scores", "x' OR '1'='1") == ("ok", b"1")
        assert client.call("get", "scores", "Nil") == ("not_found", None)
        assert client.call("get", "scores", "Nobody") == ("not_found", None)
        assert json.loads(client.call("get", "rows", "Tom")[1]) == {"name": "Tom", "score": 630}
        status, message = client.call("get", "scores", "Twin")
        assert status == "source_error"
        assert "row" in message


def test_nodes_and_clients_agree_on_owners_with_weights(make_cluster, origin):
    cluster = make_cluster({GROUP: {"source": origin.source()}}, ring_points=200)
    cluster["c"].listing["weight"] = 3
    cluster.start()
    ring = cluster.ring()

    for number, node in zip(range(300), cluster.nodes * 100, strict=True):
        assert node.client.get_with_meta(GROUP, number).owner == ring.owner(number)

    view = cluster["a"].client.cluster()
    assert view["ring_points"] == 200
    assert [node["share"] for node in view["nodes"]] == pytest.approx([0.2, 0.2, 0.6], abs=0.06)
