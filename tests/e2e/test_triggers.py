"""What the triggers of conf/notify.sql announce, as a session that listens hears it."""

import re

import pytest
from databases import postgres_url
from helpers import CONF, GROUP

from covey.testing import wait_until

pytestmark = pytest.mark.unsanitized

NOTIFY_SQL = (CONF / "notify.sql").read_text()
FLUSH = ""
ODD_SETTINGS = """SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German; SET bytea_output = escape;
    SET IntervalStyle = iso_8601; SET extra_float_digits = -5"""


@pytest.fixture
def database(postgres):
    postgres.sql(NOTIFY_SQL)
    return postgres


def expect(database, *steps):
    """Runs (statement, *payloads) steps in one session, which listens on the channel `c`."""
    script = "".join(f"{step[0]};\n\\echo STEP\n" for step in steps)
    outputs = database.sql(f"LISTEN c;\n{script}").split("STEP")
    pattern = r'notification "c" (?:with payload "(.*)" )?received'
    heard = [
        (step[0], *sorted(re.findall(pattern, output)))
        for step, output in zip(steps, outputs, strict=False)
    ]
    assert heard == [(step[0], *sorted(step[1:])) for step in steps]


def warnings(database, script):
    """What the server's log gains, as psql's own messages are not kept."""
    start = len(database.output)
    database.sql(script)
    return re.findall(r"\] (?:WARNING|HINT): +(.*)", database.output[start:])


def test_the_file_loads_twice_and_watches_the_example_table(database):
    database.sql("CREATE TABLE scores (other int);" + NOTIFY_SQL + "DROP TABLE scores")
    database.sql((CONF / "scores.sql").read_text() + NOTIFY_SQL + NOTIFY_SQL)
    watches = database.sql("SELECT watched, channel, columns FROM covey_watches()")
    assert watches == "scores|scores_changed|{name}"


def test_old_and_new_keys_are_announced_if_they_can_be_keys(database):
    expect(
        database,
        ("CREATE TABLE t (k text, v int); CALL covey_watch('t', 'c', 'k')",),
        ("INSERT INTO t VALUES ('a'), ('b'), (NULL), (''), (repeat('x', 4097))", "a", "b"),
        ("UPDATE t SET v = 1 WHERE k = 'a'", "a"),
        ("UPDATE t SET k = repeat('y', 4096) WHERE k = 'a'", "a", "y" * 4096),
        ("DELETE FROM t WHERE k = 'b'", "b"),
        ("BEGIN; INSERT INTO t VALUES ('z'); ROLLBACK",),
        ("SET session_replication_role = replica; INSERT INTO t VALUES ('r')", "r"),
        ("TRUNCATE t", FLUSH),
    )


def test_a_table_has_several_watches_and_each_once(database):
    expect(
        database,
        ("CREATE TABLE t (a int, b text)",),
        ("CALL covey_watch('t', 'c', 'a', 'b'); CALL covey_watch('t', 'c', ARRAY['a', 'b'])",),
        ("CALL covey_watch('t', 'c', ARRAY['b', 'a'], separator => '/')",),
        ("CALL covey_watch('t', 'c', 'a'); CALL covey_watch('t', 'd', 'a')",),
        ("INSERT INTO t VALUES (1, 'x'), (2, NULL)", "1:x", "x/1", "1", "2"),
    )
    assert database.sql("SELECT count(*) FROM covey_watches()") == "4"
    expect(database, ("CALL covey_unwatch('t', 'c'); DELETE FROM t",))
    assert database.sql("SELECT channel FROM covey_watches()") == "d"
    left = "SELECT count(*) FROM pg_proc WHERE proname ~ '^covey_[0-9a-f]{16}$'"
    assert database.sql(f"CALL covey_unwatch('t'); {left}") == "0"


SPELLINGS = [
    ("bytea", r"\x00ff", r"\x00ff"),
    ("inet", "10.0.0.1", "10.0.0.1/32"),
    ("char(5)", "ab", "ab"),
    ("boolean", "t", "true"),
    ("numeric(5, 2)", "7.5", "7.50"),
    ("float8", "0.30000000000000004", "0.30000000000000004"),
    ("date", "2020-02-29", "2020-02-29"),
    ("timestamptz", "2020-02-29 12:00+01", "2020-02-29 11:00:00+00"),
    ("interval", "1 day 2 hours", "1 day 02:00:00"),
    ("date[]", "{2020-02-29}", "{2020-02-29}"),
]


@pytest.mark.parametrize(
    "setup",
    [
        "CREATE TABLE t (k {}); CALL covey_watch('t', 'c', 'k')",
        "CREATE TABLE t (k int); CALL covey_watch('t', 'c', 'k'); INSERT INTO t VALUES (NULL);"
        "ALTER TABLE t ALTER k TYPE {} USING NULL",
        "CREATE TABLE t (k {}); CREATE TRIGGER r AFTER INSERT OR UPDATE OR DELETE ON t "
        "FOR EACH ROW EXECUTE FUNCTION covey_notify('c', 'k')",
    ],
    ids=["watched", "altered", "released"],
)
def test_a_key_is_spelt_one_way_whatever_the_writers_settings(database, setup):
    steps = [(ODD_SETTINGS,)]
    for kind, written, payload in SPELLINGS:
        if kind == "timestamptz" and "covey_notify" in setup:
            continue  # nodes work out the other zones
        steps.append((setup.format(kind),))
        steps.append((f"BEGIN; INSERT INTO t VALUES ('{written}')",))
        steps.append(("NOTIFY c; SELECT pg_notify('c', current_setting('TimeZone'))",))
        steps.append(("COMMIT; DROP TABLE t", payload, FLUSH, "Asia/Tokyo"))
    expect(database, *steps)


def test_names_may_hold_anything(database):
    odd = "a'b\"c $$ $body$ %s %I \\ ; --"
    name = '"' + odd.replace('"', '""') + '"'
    expect(
        database,
        (f'CREATE SCHEMA {name}; CREATE TABLE {name}.{name} ({name} int, "Select" int)',),
        (f"CALL covey_watch($x${name}.{name}$x$, $x${odd}$x$, $x${odd}$x$)",),
        (f"""CALL covey_watch($x${name}.{name}$x$, 'c', ARRAY[$x${name}$x$, 'Select'],
             separator => $x${odd}$x$)""",),
        (f"SET search_path = ''; INSERT INTO {name}.{name} VALUES (1, 2)", f"1{odd}2"),
        (f"CALL public.covey_unwatch($x${name}.{name}$x$); TRUNCATE {name}.{name}",),
        (f"DROP SCHEMA {name} CASCADE",),
    )  # fmt: skip


def test_a_mistake_is_refused(database):
    database.sql("CREATE TABLE t (k int, v int); CREATE VIEW w AS TABLE t")
    for arguments, message in [
        ("'t', 'c', 'k', 'nope'", "t has no column 'nope'\nHINT:  Its stored columns are k, v"),
        ("'t', 'c', 'ctid'", "has no column"),
        ("'t', repeat('c', 64), 'k'", "1 to 63 bytes"),
        ("'t', 'c', '{}'::text[]", "1 to 16 columns"),
        ("'t', 'c', ARRAY['k', 'v'], separator => ''", "separator is empty"),
        ("'w', 'c', 'k'", "w is not a table"),
    ]:
        with pytest.raises(OSError, match=message):
            database.sql(f"CALL covey_watch({arguments})")


def test_no_migration_fails_a_write_or_silences_it(database):
    expect(
        database,
        ("CREATE TABLE t (k int); CALL covey_watch('t', 'c', 'k'); INSERT INTO t VALUES (1)", "1"),
        ("ALTER TABLE t ALTER k TYPE bigint; UPDATE t SET k = 3000000000", "1", "3000000000"),
        ("ALTER TABLE t RENAME TO u; INSERT INTO u VALUES (2)", "2"),
        ("ALTER TABLE u RENAME k TO id; INSERT INTO u VALUES (3)", FLUSH),
    )
    [warning, _] = warnings(database, "UPDATE u SET id = id")
    assert "every write to u flushes" in warning
    expect(
        database,
        ("CALL covey_watch('u', 'c', 'id'); INSERT INTO u VALUES (4)", "4"),
        ("ALTER TABLE u DROP id; DELETE FROM u", FLUSH),
    )


PARTITIONED = """
    CREATE TABLE t (gone int, k int) PARTITION BY RANGE (k); ALTER TABLE t DROP gone;
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10) PARTITION BY RANGE (k);
    CREATE TABLE lowest PARTITION OF low FOR VALUES FROM (0) TO (5);
    CALL covey_watch('t', 'c', 'k')"""


def test_partitions_are_followed(database):
    expect(
        database,
        (PARTITIONED,),
        ("SET session_replication_role = replica; INSERT INTO lowest VALUES (1)", "1"),
        ("CREATE TABLE later PARTITION OF low FOR VALUES FROM (5) TO (10)",),
        ("UPDATE t SET k = 6", "1", "6"),
        ("TRUNCATE later", FLUSH),
        ("TRUNCATE lowest", FLUSH),
        ("CREATE TABLE high (k int); ALTER TABLE t ADD v int; ALTER TABLE high ADD v int",),
        ("ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (20)", FLUSH),
        ("INSERT INTO high VALUES (11)", "11"),
        ("TRUNCATE high", FLUSH),
        ("ALTER TABLE t DETACH PARTITION low", FLUSH),
        ("INSERT INTO lowest VALUES (1); TRUNCATE lowest; CALL covey_watch('low', 'c', 'k')",),
        ("ALTER TABLE t ATTACH PARTITION low FOR VALUES FROM (0) TO (10)", FLUSH),
        ("DROP TABLE high", FLUSH),
    )


def test_child_tables_are_followed(database):
    expect(
        database,
        ("CREATE TABLE t (k int); CALL covey_watch('t', 'c', 'k')",),
        ("CREATE TABLE child (v int) INHERITS (t); INSERT INTO child VALUES (1)", "1"),
        ("CALL covey_watch('t', 'c', 'k'); UPDATE t SET k = 2", "1", "2"),
        ("TRUNCATE child", FLUSH),
        ("ALTER TABLE child NO INHERIT t", FLUSH),
        ("INSERT INTO child VALUES (3)",),
    )


def test_a_watch_survives_dump_and_restore(database):
    database.sql(PARTITIONED)
    dump = database.run(database.tool("pg_dump"), postgres_url(database))
    database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    database.sql(dump.replace("CREATE SCHEMA public;", ""))
    expect(
        database,
        ("CREATE TABLE later PARTITION OF low FOR VALUES FROM (5) TO (10); TRUNCATE later", FLUSH),
        ("CALL covey_watch('t', 'c', 'k'); INSERT INTO t VALUES (1)", "1"),
    )
    assert database.sql("SELECT count(*) FROM covey_watches()") == "1"


def test_an_ordinary_role_can_watch_and_a_writer_needs_no_grant(postgres, cleanup):
    postgres.sql("CREATE ROLE keeper; CREATE ROLE writer; GRANT ALL ON SCHEMA public TO keeper")
    cleanup.callback(postgres.sql, "DROP OWNED BY keeper, writer CASCADE; DROP ROLE keeper, writer")
    [warning, hint] = warnings(postgres, f"""SET ROLE keeper;
        ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON ROUTINES FROM PUBLIC;
        {NOTIFY_SQL} {NOTIFY_SQL} {PARTITIONED}; GRANT INSERT ON t TO writer;
        CREATE TABLE later PARTITION OF low FOR VALUES FROM (5) TO (10)""")  # fmt: skip
    assert "will not hear" in warning
    assert "repeat this call" in hint
    expect(
        postgres,
        ("GRANT USAGE ON SCHEMA public TO writer; SET ROLE writer; INSERT INTO t VALUES (6)", "6"),
        ("SET ROLE keeper; CALL covey_watch('t', 'c', 'k'); TRUNCATE later", FLUSH),
    )


def test_the_file_loads_into_a_second_schema_and_leaves_other_scores_alone(database, cleanup):
    cleanup.callback(database.sql, "DROP SCHEMA other CASCADE")
    table = "CREATE TABLE scores (name text, points int)"
    database.sql(f"CREATE SCHEMA other; SET search_path = other; {table}; {NOTIFY_SQL}")
    assert database.sql("SELECT * FROM covey_watches()") == ""


def test_a_watch_belongs_to_the_tables_owner(database):
    database.add_user("keeper")
    database.sql("""CREATE TABLE t (k int); ALTER TABLE t OWNER TO keeper;
        CALL covey_watch('t', 'c', 'k'); SET ROLE keeper; CALL covey_unwatch('t')""")
    assert database.sql("SELECT * FROM covey_watches()") == ""


def test_a_node_hears_of_a_truncated_partition(database, serve_source):
    database.sql(f"{PARTITIONED}; INSERT INTO t VALUES (1)")
    node = serve_source(database.source("SELECT k FROM t WHERE k = ?", notify="c"))
    wait_until(lambda: node.client.get_with_meta(GROUP, 1).via == "cache", "the row to be kept")
    database.sql("TRUNCATE lowest")
    wait_until(lambda: node.client.get(GROUP, 1) is None, "the row to go")
