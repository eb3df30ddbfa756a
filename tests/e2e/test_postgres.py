"""PostgreSQL's types, batches and notifications."""

import itertools
import os
import re
import signal
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from databases import postgres_url
from helpers import GROUP, Hammer, eventually, make_hot, wait_for_all

import covey
from covey.testing import ClusterError, wait_until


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
    assert 3 <= len(re.findall("execute .*(asked|= [$]1)", postgres.output[logged:])) <= 30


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


@pytest.mark.parametrize(
    ("batch_query", "rows"),
    [
        ("SELECT id, square FROM n WHERE id = ANY($1) LIMIT 1", "one"),
        ("SELECT id, square FROM n WHERE id = ANY($1) FETCH FIRST 3 ROWS ONLY", "many"),
        ("SELECT square FROM n WHERE id = ANY($1)", "one"),
        ("SELECT id, square FROM unnest($1::int[]) id JOIN n USING (id)", "one"),
        ("SELECT id, square FROM unnest($1::int[]) id JOIN n USING (id)", "many"),
        ("SELECT id, guarded(square) FROM n WHERE id = ANY($1)", "one"),
    ],
)
def test_a_batch_that_may_differ_from_the_query_is_split(
    postgres, numbers, serve_source, batch_query, rows
):
    postgres.sql("""CREATE FUNCTION guarded(i int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
        IF i = 9 THEN RAISE insufficient_privilege; END IF; RETURN i; END $$""")
    cache = serve_source(numbers | {"batch_query": batch_query, "rows": rows}).client
    keys = [2, "02", 3, 4, 5, 16]
    shape = b"[%d]" if rows == "many" else b"%d"
    assert cache.get_many(GROUP, keys) == {key: shape % int(key) ** 2 for key in keys}


def test_the_limit_of_a_list_holds_in_a_batch(numbers, serve_source):
    queries = {
        "query": "SELECT id FROM n WHERE id / 10 = $1 ORDER BY id LIMIT 2",
        "batch_query": "SELECT id / 10, id FROM n WHERE id / 10 = ANY($1) ORDER BY id",
    }
    cache = serve_source(numbers | queries | {"rows": "many"}).client
    assert cache.get_many(GROUP, [1, 2]) == {1: b"[10,11]", 2: b"[20,21]"}


def test_the_batch_of_a_list_must_return_the_key_apart(numbers, serve_source):
    batch_query = "SELECT square FROM n WHERE id = ANY($1)"
    with pytest.raises(ClusterError, match="must return the key"):
        serve_source(numbers | {"batch_query": batch_query, "rows": "many"})


def test_a_list_that_is_too_large_is_ended_at_the_server(postgres, source, serve_source):
    query = "SELECT $1 || pg_sleep(i / 5000 * 600) FROM generate_series(1, 5000) i"
    cache = serve_source(source | {"query": query, "rows": "many"}, max_value=100).client
    logged = len(postgres.output)
    with pytest.raises(covey.TooLargeError):
        cache.get(GROUP, "key")
    wait_until(lambda: "due to user request" in postgres.output[logged:], "the cancel", 10)


def test_a_timeout_of_the_url_is_named(postgres, source, serve_source):
    url = postgres_url(postgres, options="-c statement_timeout=200")
    cache = serve_source(source | {"url": url, "query": postgres.slow_query(60)}).client
    with pytest.raises(covey.TimeoutError, match=r"due to statement timeout$"):
        cache.get(GROUP, "key")


def test_a_node_starts_while_a_migration_holds_its_table(postgres, numbers, serve_source):
    url = postgres_url(postgres, options="-c lock_timeout=10")
    with ThreadPoolExecutor() as threads:
        threads.submit(postgres.sql, "BEGIN; LOCK n; SELECT pg_sleep(60)")
        wait_until(postgres.sleepers, "the lock")
        try:
            node = serve_source(numbers | {"url": url})
        finally:
            postgres.wake_sleepers()
    node.wait_for_log("lock timeout")
    assert eventually(lambda: node.client.get(GROUP, 2)) == b"4"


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


@pytest.mark.parametrize("keys", [1, 3], ids=["alone", "in a batch"])
def test_loads_follow_changes_of_the_schema(postgres, source, serve_source, keys):
    postgres.sql("CREATE TABLE t (id int, v int); INSERT INTO t VALUES (1, 10)")
    queries = {
        "query": "SELECT * FROM t WHERE id = $1",
        "batch_query": "SELECT * FROM t WHERE id = ANY($1)",
    }
    group = serve_source(source | queries | {"concurrency": 1}).client.group(
        GROUP, codec=covey.JSON
    )
    steps = [
        ("", 1, {"id": 1, "v": 10}),
        ("ALTER id TYPE bigint USING id * 3000000000", 3000000000, {"id": 3000000000, "v": 10}),
        ("ALTER id TYPE text USING 'one'", "one", {"id": "one", "v": 10}),
        ("ALTER v TYPE varchar(5)", "one", {"id": "one", "v": "10"}),
        ("ALTER v TYPE varchar(9)", "one", {"id": "one", "v": "10"}),
        ("RENAME v TO w", "one", {"id": "one", "w": "10"}),
        ("ADD v bool DEFAULT true, DROP w", "one", {"id": "one", "v": True}),
        ("ALTER id TYPE bytea USING '\\x00ff'", b"\0\xff", {"id": {"base64": "AP8="}, "v": True}),
        ("ALTER id TYPE int USING 7", 7, {"id": 7, "v": True}),
    ]
    for change, key, row in steps:
        postgres.sql(change and f"ALTER TABLE t {change}")
        group.flush()
        assert group.get_many([key, -1, -2][:keys]) == {key: row}, change


def test_a_key_is_read_as_the_type_that_its_column_has_now(postgres, source, serve_source):
    """As a date, the second key would find the first row, and no error would tell."""
    postgres.sql("CREATE TABLE t AS SELECT date '2020-01-01' AS at, 1 AS v")
    query = "SELECT v FROM t WHERE at = $1"
    cache = serve_source(source | {"query": query, "concurrency": 1}).client
    assert cache.get(GROUP, "2020-01-01") == b"1"
    postgres.sql(
        "ALTER TABLE t ALTER at TYPE timestamp; INSERT INTO t VALUES ('2020-01-01 9:00', 2)"
    )
    assert cache.get(GROUP, "2020-01-01 9:00") == b"2"


@pytest.mark.parametrize("column", ["v", "v + 0"])
def test_a_new_table_may_hide_the_old(postgres, source, serve_source, cleanup, column):
    postgres.sql("""CREATE SCHEMA covey; CREATE SCHEMA next;
        CREATE TABLE public.t AS SELECT 1 AS v; CREATE TABLE next.t AS SELECT 2 AS v""")
    cleanup.callback(postgres.sql, "DROP SCHEMA covey, next CASCADE")
    query = f"SELECT {column} FROM t WHERE $1 <> ''"
    cache = serve_source(source | {"query": query, "concurrency": 1}).client
    assert cache.get(GROUP, "before") == b"1"
    postgres.sql("ALTER TABLE next.t SET SCHEMA covey")
    keys = itertools.count()
    if column != "v":  # its description stays the same
        wait_until(lambda: cache.get(GROUP, next(keys)) == b"2", "a new plan")
    assert cache.get(GROUP, "after") == b"2"


def test_a_session_of_its_own_keeps_one_plan_and_can_do_without(postgres, source, serve_source):
    postgres.sql("""CREATE FUNCTION plans(key text) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
        IF key = 'forget' THEN EXECUTE 'DEALLOCATE ALL'; END IF;
        RETURN (SELECT count(*) FROM pg_prepared_statements); END $$;
        CREATE TABLE t AS SELECT 'a'::varchar(5) AS v""")
    cache = serve_source(source | {"query": "SELECT v, plans($1) FROM t", "concurrency": 1}).client
    assert cache.get(GROUP, "first") == b'{"v":"a","plans":1}'
    postgres.sql("ALTER TABLE t ALTER v TYPE text")
    assert cache.get(GROUP, "second") == b'{"v":"a","plans":1}'
    assert cache.get(GROUP, "forget") == cache.get(GROUP, "third") == b'{"v":"a","plans":0}'


def test_keys_go_one_by_one_while_a_migration_has_broken_batch_query(
    postgres, numbers, serve_source
):
    batch_query = "SELECT id, square FROM n WHERE id = ANY($1::int[])"
    node = serve_source(numbers | {"batch_query": batch_query})
    assert node.client.get_many(GROUP, [1, 2]) == {1: b"1", 2: b"4"}
    postgres.sql("ALTER TABLE n ALTER id TYPE text")
    assert node.client.get_many(GROUP, [3, 4, "x"]) == {3: b"9", 4: b"16"}
    node.wait_for_log("keys are loaded one by one")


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
    postgres.sql("""ALTER TABLE scores DISABLE TRIGGER USER; UPDATE scores SET score = 1;
        ALTER TABLE scores ENABLE TRIGGER USER""")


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


UUID = str(uuid.UUID(int=0xABC))
# For each type: the row's key in SQL, the keys that are kept, and others that find the row too.
SPELLINGS = {
    "int": ("7", ["7"], ["007", "+7", " 7"]),
    "uuid": (f"'{UUID}'", [UUID], [UUID.upper(), UUID.replace("-", "")]),
    "numeric(6, 2)": ("7.5", ["7.5", "7.50", "7.500"], ["07.5", "75e-1"]),
    "numeric": ("100", ["100", "100.00"], ["1e2"]),
    "float8": ("'-0'", ["0"], ["-0", "0.0"]),
    "bool": ("true", ["true", "t"], ["yes", "TRUE"]),
    "bytea": ("'\\x00ff'", [b"\0\xff"], []),
    "inet": ("'10.0.0.1'", ["10.0.0.1", "10.0.0.1/32"], []),
    "char(5)": ("'ab'", ["ab"], ["ab   ", "ab "]),
    "date": ("'2020-02-29'", ["2020-02-29"], ["20200229", "Feb 29 2020"]),
    "timestamptz": ("'2020-01-01 12:00Z'", ["2020-01-01 12:00:00+00"], ["2020-01-01T12:00Z"]),
}


@pytest.mark.parametrize("batches", [False, True], ids=["alone", "in a batch"])
def test_no_spelling_of_a_key_goes_stale(postgres, notifying, make_cluster, batches):
    groups = {}
    for number, (kind, (key, _, _)) in enumerate(SPELLINGS.items()):
        name = f"t{number}"
        postgres.sql(f"""CREATE TABLE {name} (k {kind}, v int);
            INSERT INTO {name} VALUES ({key}, 1);
            CALL covey_watch('{name}', '{name}', 'k')""")
        source = notifying | {"query": f"SELECT v FROM {name} WHERE k = $1", "notify": name}
        if batches:
            source["batch_query"] = f"SELECT k, v FROM {name} WHERE k = ANY($1)"
        groups[name] = {"source": source}
    cluster = make_cluster(groups, 1)
    cluster.start()
    node = cluster["a"]

    for name, (_, kept, others) in zip(groups, SPELLINGS.values(), strict=True):
        wait_until(lambda n=name, k=kept[0]: node.client.get_with_meta(n, k).ttl is None, "LISTEN")
        assert node.client.get_many(name, kept + others) == dict.fromkeys(kept + others, b"1")
        assert node.counter(name, "entries") == len(kept), kept
        postgres.sql(
            f"SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German; UPDATE {name} SET v = 2"
        )
        wait_until(lambda name=name: node.counter(name, "entries") == 0, f"{kept} to be dropped")
        assert node.client.get_many(name, kept + others) == dict.fromkeys(kept + others, b"2")
    node.wait_for_log("some keys are loaded at every get")


def test_a_time_is_kept_as_the_server_prints_it_whatever_the_writers_zone(
    postgres, notifying, serve_source
):
    postgres.sql("CREATE TABLE t AS SELECT timestamptz '2020-01-01 12:00:00.5Z' AS at, 1 AS v")
    url = postgres_url(postgres, options="-c TimeZone=America/St_Johns")
    node = serve_source(notifying | {"url": url, "query": "SELECT v FROM t WHERE at = $1"})
    keys = ["2020-01-01 08:30:00.5-03:30", "2020-01-01 12:00:00.5+00"]
    wait_until(lambda: node.client.get_with_meta(GROUP, keys[0]).ttl is None, "it to listen")
    assert node.client.get_with_meta(GROUP, keys[1]).ttl is None
    postgres.sql("SET TimeZone = 'Asia/Tokyo'; SELECT pg_notify('scores_changed', at::text) FROM t")
    wait_until(lambda: node.counter(GROUP, "entries") == 0, "both to be dropped")


def test_a_key_in_another_spelling_is_not_kept_as_absent_or_as_a_hot_copy(
    postgres, notifying, start
):
    postgres.sql("CREATE TABLE n (id int, v int); CALL covey_watch('n', 'scores_changed', 'id')")
    source = notifying | {"query": "SELECT v FROM n WHERE id = $1"}
    cluster = start(source=source, negative_ttl="1h", hot_lease="1m", stale_while_revalidate="1h")
    changes = {None: "", b"1": "INSERT INTO n VALUES (7, 1)", b"2": "UPDATE n SET v = 2"}
    for value, change in changes.items():
        postgres.sql(change)
        assert {node.client.get(GROUP, "007") for node in cluster for _ in range(30)} == {value}


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("citext", "the type citext"),
        ("jsonb", "the type jsonb"),
        ("text COLLATE caseless", "the collation caseless"),
    ],
)
def test_check_warns_of_a_type_that_hides_the_spelling(
    postgres, notifying, check_source, column, cause
):
    postgres.sql(f"""CREATE EXTENSION citext;
        CREATE COLLATION caseless
            (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE users (id int, email {column})""")
    code, message = check_source(notifying | {"query": "SELECT id FROM users WHERE email = $1"})
    assert (code, f"can go stale: under {cause}" in message) == (0, True)
    assert check_source(notifying | {"query": "SELECT email FROM users WHERE id = $1"}) == (0, "")


def test_a_key_with_several_parts_is_announced(postgres, notifying, serve_source):
    postgres.sql("""CREATE TABLE m (team int, paid bool, name text, v int);
        INSERT INTO m VALUES (1, true, 'a:b', 1), (2, true, 'a:b', 1);
        CALL covey_watch('m', 'scores_changed', 'team', 'paid', 'name')""")
    query = "SELECT v FROM m WHERE team = $1 AND paid = $2 AND name = $3"
    node = serve_source(notifying | {"query": query, "key_separator": ":"})
    keys = ["1:true:a:b", "1:t:a:b", "01:true:a:b", "2:true:a:b"]
    assert set(node.client.get_many(GROUP, keys).values()) == {b"1"}
    postgres.sql("UPDATE m SET v = 2 WHERE team = 1")
    for key in keys[:3]:
        wait_for_all([node], key, b"2")
    assert node.client.get_with_meta(GROUP, keys[3]).via == "cache"


def test_a_trigger_that_announces_one_part_flushes_the_group(postgres, notifying, serve_source):
    query = "SELECT score + $2 FROM scores WHERE name = $1"
    node = serve_source(notifying | {"query": query, "key_separator": ":"})
    assert node.client.get(GROUP, "Tom:1") == b"631"
    postgres.sql("UPDATE scores SET score = 0")
    wait_for_all([node], "Tom:1", b"1")
    node.wait_for_log("each notification flushes the group")


def test_a_list_changes_with_its_rows(postgres, notifying, serve_source):
    postgres.sql("CALL covey_watch('scores', 'by_score', 'score')")
    query = "SELECT name FROM scores WHERE score = $1 ORDER BY name"
    node = serve_source(notifying | {"query": query, "rows": "many", "notify": "by_score"})
    assert node.client.get_many(GROUP, [1, 630]) == {1: b"[]", 630: b'["Tom"]'}
    postgres.sql("UPDATE scores SET score = 1 WHERE name <> 'Jack'")
    wait_for_all([node], 1, b'["Sam","Tom"]')
    wait_for_all([node], 630, b"[]")


def test_the_trial_of_the_channel_is_heard_by_nobody_else(postgres, notifying, serve_source):
    logged = len(postgres.output)
    serve_source(notifying)
    channels = re.findall(r'(?i)(?:NOTIFY "|pg_notify\()(\w*)', postgres.output[logged:])
    assert channels
    assert all(re.fullmatch("covey_trial_[0-9a-f]{16}", each) for each in channels)
