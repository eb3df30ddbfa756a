"""PostgreSQL's types, batches and notifications."""

import os
import signal
import uuid
from pathlib import Path

import pytest
from helpers import GROUP, Hammer, eventually, make_hot

import covey
from covey.testing import ClusterError, wait_until

CONF = Path(__file__).parents[2] / "conf"


@pytest.fixture
def source(postgres):
    return {"type": "postgres", "url": postgres.url}


def test_a_row_keeps_its_types(serve_source, source):
    query = """SELECT $1::int8 AS big, 1.50 AS exact, 0.1::float8 AS real, 'NaN'::float8 AS nan,
        '-Infinity'::numeric AS low, true AS yes, false AS no, NULL AS nothing, 'a"b' AS text,
        '{"a": [1]}'::json AS json, '"s"'::jsonb AS jsonb, '\\x00ff'::bytea AS bytes,
        DATE '2020-02-29' AS day"""
    row = serve_source(source | {"query": query}).client.get(GROUP, -(2**63))
    assert row == (
        b'{"big":-9223372036854775808,"exact":1.50,"real":0.1,"nan":"NaN","low":"-Infinity",'
        b'"yes":true,"no":false,"nothing":null,"text":"a\\"b","json":{"a": [1]},"jsonb":"s",'
        b'"bytes":{"base64":"AP8="},"day":"2020-02-29"}'
    )


@pytest.mark.parametrize("kind", ["bytea", "text"])
def test_keys_and_values_pass_unchanged_alone_and_in_a_batch(serve_source, source, kind):
    queries = {
        "query": f"SELECT $1::{kind}",
        "batch_query": f"SELECT key, key FROM unnest($1::{kind}[]) AS key;\n",
    }
    cache = serve_source(source | queries, max_entries=1).client
    keys = [b"NULL", b'a"b', b"a\\b", b"{x,y}", b" padded ", b"\\x41", "é".encode()]
    if kind == "bytea":
        keys += [bytes(range(256)), b"\0"]
    assert cache.get_many(GROUP, keys) == {key: key for key in keys}
    assert [cache.get(GROUP, key) for key in keys] == keys


@pytest.fixture
def numbers(postgres, source):
    postgres.sql("CREATE TABLE n AS SELECT i AS id, i * i AS square FROM generate_series(1, 900) i")
    return source | {
        "query": "SELECT square FROM n WHERE id = $1",
        "batch_query": "SELECT id, square FROM n WHERE id = ANY($1)",
    }


def test_a_cold_mget_of_1000_keys_makes_few_queries(postgres, numbers, start):
    cluster = start(source=numbers)
    logged = len(postgres.output)
    found = cluster["a"].client.get_many(GROUP, range(1000))
    assert found == {key: b"%d" % key**2 for key in range(1, 901)}
    assert 3 <= postgres.output[logged:].count("LOG:  execute covey_") <= 30


def test_a_batch_answers_each_key_as_its_own_query_would(postgres, numbers, serve_source):
    postgres.sql(
        "INSERT INTO n SELECT 9, 0 FROM generate_series(1, 5000); INSERT INTO n VALUES (8)"
    )
    cache = serve_source(numbers).client
    with pytest.raises(covey.SourceError) as raised:
        cache.get_many(GROUP, [1, "abc", "007", 7, 8, 9, 10**30, b"2\0", 3, 5000])
    assert raised.value.found == {1: b"1", "007": b"49", 7: b"49", 3: b"9"}
    failed = {key: str(error) for key, error in raised.value.failed.items()}
    assert set(failed) == {"abc", 8, 9, 10**30, b"2\0"}
    assert 'invalid input syntax for type integer: "abc"' in failed["abc"]
    assert "more than one row" in failed[8]
    assert "more than one row" in failed[9]


def test_a_batch_may_return_the_key_as_part_of_the_value(postgres, source, serve_source):
    keys = [str(uuid.UUID(int=0xABC + number)).upper() for number in range(2)]
    postgres.sql(f"CREATE TABLE u AS SELECT unnest('{{{','.join(keys)}}}'::uuid[]) AS id, 1 AS n")
    queries = {
        "query": "SELECT * FROM u WHERE id = $1",
        "batch_query": "SELECT * FROM u WHERE id = ANY($1)",
    }
    users = serve_source(source | queries).client.group(GROUP, codec=covey.JSON)
    assert users.get_many(keys) == {key: {"id": key.lower(), "n": 1} for key in keys}


@pytest.mark.parametrize(
    ("batch_query", "message"),
    [
        ("SELECT id, square, 1 FROM n WHERE id = ANY($1)", "the same columns as query"),
        ("SELECT id, square FROM n WHERE id = $1", "must be an array of keys"),
        ("SELEKT", "batch_query does not prepare"),
    ],
)
def test_a_wrong_batch_query_is_refused(numbers, serve_source, batch_query, message):
    with pytest.raises(ClusterError, match=message):
        serve_source(numbers | {"batch_query": batch_query})


@pytest.fixture
def notifying(postgres, source):
    postgres.sql((CONF / "scores.sql").read_text() + (CONF / "notify.sql").read_text())
    return source | {
        "query": "SELECT score FROM scores WHERE name = $1",
        "notify": "scores_changed",
    }


def wait_for_all(cluster, key, value):
    for node in cluster:
        wait_until(lambda node=node: node.client.get(GROUP, key) == value, f"{key} to be {value}")
    assert {node.client.get(GROUP, key) for node in cluster} == {value}


def test_changes_are_seen_through_every_node_with_no_call_to_covey(postgres, notifying, start):
    cluster = start(source=notifying, negative_ttl="1h", hot_lease="1m")
    for node in cluster:
        assert node.client.get_many(GROUP, ["Tom", "Sam", "Ann"]) == {"Tom": b"630", "Sam": b"567"}
        if node is not cluster.owner("Tom"):
            make_hot(node, "Tom")

    postgres.sql("UPDATE scores SET score = 631 WHERE name = 'Tom'")
    wait_for_all(cluster, "Tom", b"631")
    assert cluster.owner("Sam").client.get_with_meta(GROUP, "Sam").via == "cache"

    postgres.sql("UPDATE scores SET name = 'Ann' WHERE name = 'Tom'")
    wait_for_all(cluster, "Tom", None)
    wait_for_all(cluster, "Ann", b"631")

    postgres.sql(
        "INSERT INTO scores VALUES ('', 1), ('Tom', 2); DELETE FROM scores WHERE score > 600"
    )
    wait_for_all(cluster, "Tom", b"2")
    wait_for_all(cluster, "Ann", None)

    postgres.sql("TRUNCATE scores")
    wait_for_all(cluster, "Sam", None)


def test_the_last_of_many_updates_wins_under_readers(postgres, notifying, start):
    cluster = start(source=notifying)
    with Hammer(*(lambda node=node: node.client.get(GROUP, "Tom") for node in cluster)):
        postgres.sql("UPDATE scores SET score = score + 1;\n" * 500)
    wait_for_all(cluster, "Tom", b"1130")


def test_one_statement_may_change_many_rows(postgres, notifying, start):
    postgres.sql("INSERT INTO scores SELECT i, 0 FROM generate_series(1, 20000) i")
    batch_query = "SELECT name, score FROM scores WHERE name = ANY($1)"
    cache = start(source=notifying | {"batch_query": batch_query}).client()
    keys = range(1, 20001)
    assert set(cache.get_many(GROUP, keys).values()) == {b"0"}
    postgres.sql("UPDATE scores SET score = 1")
    wait_until(lambda: set(cache.get_many(GROUP, keys).values()) == {b"1"}, "every key to change")


def test_a_restart_stays_warm(notifying, start):
    cluster = start(source=notifying)
    cluster.client().get(GROUP, "Tom")
    cluster.owner("Tom").restart()
    cluster.settle()
    assert cluster.owner("Tom").client.get_with_meta(GROUP, "Tom").via == "cache"


def listening_backend(postgres):
    """Before the first load, it is the node's newest connection."""
    query = "SELECT pid FROM pg_stat_activity WHERE application_name = 'covey'"
    return int(postgres.sql(f"{query} ORDER BY backend_start DESC LIMIT 1"))


def change_unannounced(postgres):
    postgres.sql("SET session_replication_role = replica; UPDATE scores SET score = 1")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGSTOP], ids=["closed", "silent"])
def test_losing_the_listener_drops_what_it_may_have_missed(postgres, notifying, serve_source, how):
    node = serve_source(notifying)
    backend = listening_backend(postgres)
    assert node.client.get(GROUP, "Tom") == b"630"
    change_unannounced(postgres)

    os.kill(backend, how)
    try:
        node.wait_for_log("listening for changes again")
    finally:
        if how == signal.SIGSTOP:
            os.kill(backend, signal.SIGCONT)

    assert node.client.get(GROUP, "Tom") == b"1"
    postgres.sql("UPDATE scores SET score = 2")
    wait_for_all([node], "Tom", b"2")


@pytest.mark.parametrize("stale_if_error", [0, "1h"])
def test_an_outage_empties_the_group_unless_it_has_stale_if_error(
    postgres, notifying, serve_source, stale_if_error
):
    node = serve_source(notifying, stale_if_error=stale_if_error)
    assert node.client.get(GROUP, "Tom") == b"630"
    change_unannounced(postgres)

    postgres.stop()
    node.wait_for_log("not listening for changes")
    if stale_if_error:
        assert node.client.get(GROUP, "Tom") == b"630"
    else:
        wait_until(lambda: node.counter(GROUP, "entries") == 0, "the flush")

    postgres.start()
    node.wait_for_log("listening for changes again")
    assert eventually(lambda: node.client.get(GROUP, "Tom")) == b"1"


def test_values_are_kept_briefly_while_nothing_listens(postgres, notifying, serve_source, cleanup):
    node = serve_source(notifying | {"concurrency": 1})
    backend = listening_backend(postgres)
    assert node.client.get_with_meta(GROUP, "Tom").ttl is None

    cleanup.callback(postgres.sql, "ALTER ROLE covey VALID UNTIL 'infinity'")
    postgres.sql(
        f"ALTER ROLE covey VALID UNTIL '2000-01-01'; SELECT pg_terminate_backend({backend})"
    )
    node.wait_for_log("not listening for changes")

    assert node.client.get(GROUP, "Sam") == b"567"
    assert node.client.get_with_meta(GROUP, "Sam").ttl <= 1
