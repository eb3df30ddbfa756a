"""MySQL's batch_query, which must give each key what `query` would."""

import pytest
from helpers import GROUP

import covey

QUERY = "SELECT v FROM t WHERE name = ?"
BATCH = "SELECT name, v FROM t WHERE name IN (?)"


@pytest.fixture
def mariadb(mariadb):
    mariadb.sql("""
        CREATE TABLE t (id bigint, name varchar(9), latin varchar(9) CHARSET latin1,
            bytes varbinary(9), v int, flag char(1) DEFAULT '', KEY (id), KEY (name));
        INSERT INTO t (id, name, latin, bytes, v) VALUES (7, 'Tom', 'é', 0xff00, 1),
            (0, 'Sam', '?', 'a', 2), (9007199254740992, 'twice', 'a', 'A', 3),
            (8, 'TWICE', 'b', 'a ', 4), (8, 'é', 'c', '', 5)""")
    return mariadb


def outcomes(cache, group, keys):
    try:
        return cache.get_many(group, keys)
    except covey.CoveyError as error:
        return error.found | {key: type(failure) for key, failure in error.failed.items()}


def statements_run(mariadb):
    return int(mariadb.sql("SHOW GLOBAL STATUS LIKE 'Com_stmt_execute'").split()[1])


NAMES = ["Tom", "tom", "TOM ", "sam", "twice", "e", "it's", b"\xff"]
CASES = {
    "names": (QUERY, BATCH, NAMES, {}),
    "last": (QUERY + " ORDER BY v DESC LIMIT 1", BATCH, ["twice"], {}),
    "binary": (
        QUERY.replace("name", "BINARY name"),
        BATCH.replace("name", "BINARY name"),
        NAMES,
        {},
    ),
    "lower": (
        QUERY.replace("name", "lower(name)"),
        BATCH.replace("name", "lower(name)"),
        NAMES,
        {},
    ),
    "numbers": (
        "SELECT name, flag = 1 AS flag FROM t WHERE id = ?",
        "SELECT id, name, flag = 1 AS flag FROM t WHERE id IN (?);",
        ["7", "007", "7up", "9up", "abc", "8", "9007199254740993", "9007199254740992"],
        {},
    ),
    "latin": (QUERY.replace("name", "latin"), BATCH.replace("name", "latin"), ["É", "🐦", "a"], {}),
    "bytes": (
        QUERY.replace("name", "bytes"),
        BATCH.replace("name", "bytes"),
        [b"\xff\0", b"\xff", "a", "A", "a "],
        {},
    ),
    "parts": (
        "SELECT v FROM t WHERE id = ? AND name = ?",
        "SELECT id, name, v FROM t /* ? */ WHERE '?' <> '\\'' AND (t.id, `name`) in ( ? ) -- ?",
        ["7:tom", "07:Tom", "7:Sam", "0:Sam", ":Sam", "7up:Tom", "7", "8:é"],
        {"key_separator": ":"},
    ),
    "latin-parts": (
        "SELECT v FROM t WHERE id = ? AND latin = ?",
        "SELECT id, latin, v FROM t WHERE (id, latin) IN (?) /*!50000 AND v <> 2 */",
        ["7:é", "9007199254740992:a", "9007199254740993:a"],
        {"key_separator": ":"},
    ),
    "lists": (
        "SELECT v, name FROM t WHERE id = ? ORDER BY v DESC",
        "SELECT id, v, name FROM t WHERE id IN (?) ORDER BY v DESC",
        ["8", "7", "08", "8x", "1"],
        {"rows": "many"},
    ),
}


def fillers(settings, count):
    """Keys that have no row."""
    return [f"{key}:x" if "key_separator" in settings else key for key in range(100, 100 + count)]


def test_each_key_gets_what_the_query_gives_it(mariadb, make_cluster):
    groups = {}
    for name, (query, batch_query, _, settings) in CASES.items():
        source = mariadb.source(query, concurrency=1, **settings)
        groups[f"{name}-single"] = {"source": source}
        groups[name] = {"source": source | {"batch_query": batch_query}}
    cluster = make_cluster(groups, 1)
    cluster.start()
    cache = cluster.client()
    for name, (_, _, keys, settings) in CASES.items():
        others = fillers(settings, 3)
        expected = outcomes(cache, f"{name}-single", keys + others)
        assert isinstance(expected[keys[0]], bytes), name
        for asked in (keys + others, *([key, *others] for key in keys)):
            cache.flush(name)
            found = outcomes(cache, name, asked)
            assert found == {key: expected[key] for key in asked if key in expected}, name

    for name in ("names", "numbers", "bytes", "parts", "lists"):
        _, _, keys, settings = CASES[name]
        cache.flush(name)
        before = statements_run(mariadb)
        assert cache.get_many(name, [keys[0], *fillers(settings, 40)])[keys[0]]
        assert statements_run(mariadb) - before == 2, name


def test_a_batch_may_be_larger_than_one_statement(mariadb, serve_source):
    mariadb.sql("CREATE TABLE n (id int PRIMARY KEY) SELECT seq AS id FROM seq_1_to_1000")
    settings = {"batch_query": "SELECT id FROM n WHERE id IN (?)", "batch": 1000}
    cache = serve_source(mariadb.source("SELECT id FROM n WHERE id = ?", **settings)).client
    assert cache.get_many(GROUP, range(1000)) == {key: b"%d" % key for key in range(1, 1000)}


def test_a_list_that_is_too_large_fails_no_other(mariadb, serve_source):
    mariadb.sql("CREATE TABLE n SELECT least(seq, 5) AS id FROM seq_1_to_5000")
    settings = {"batch_query": "SELECT id FROM n WHERE id IN (?)", "rows": "many"}
    node = serve_source(mariadb.source("SELECT id FROM n WHERE id = ?", **settings), max_value=100)
    expected = {5: covey.TooLargeError, 6: b"[]"} | {key: b"[%d]" % key for key in range(1, 5)}
    assert outcomes(node.client, GROUP, list(expected)) == expected


def test_keys_go_one_by_one_when_a_migration_leaves_the_batch_behind(mariadb, serve_source):
    mariadb.sql("CREATE TABLE n (id int, v int); INSERT INTO n VALUES (1, 10), (2, 20)")
    settings = {"batch_query": "SELECT id, v FROM n WHERE id IN (?)", "concurrency": 1}
    node = serve_source(mariadb.source("SELECT * FROM n WHERE id = ?", **settings))
    assert node.client.get_many(GROUP, [1, 3, 4, 5]) == {1: b'{"id":1,"v":10}'}
    mariadb.sql("ALTER TABLE n ADD w int")
    assert node.client.get_many(GROUP, [2, 6, 7, 8]) == {2: b'{"id":2,"v":20,"w":null}'}
    node.wait_for_log("keys are loaded one by one")


def test_a_mistake_in_the_batch_is_refused(mariadb, check_source):
    for settings, message in [
        ({"batch": 10}, "batch needs a batch_query"),
        ({"batch_query": "SELECT name, v FROM t WHERE name = ?"}, "write name IN (?)"),
        ({"batch_query": BATCH.replace("IN", "NOT IN")}, "write name IN (?)"),
        ({"batch_query": BATCH.replace("?", "?, ?")}, "write name IN (?)"),
        ({"batch_query": BATCH.replace("name IN", "(id, name) IN")}, "for each parameter"),
        ({"batch_query": BATCH.replace("name,", "")}, "must return the key"),
        ({"batch_query": BATCH.replace("name,", "latin,")}, "must return the key"),
        ({"batch_query": BATCH.replace("name IN", "lower(name) IN")}, "must return the key"),
        ({"batch_query": BATCH.replace(" v ", " id AS v ")}, "the same columns as query"),
        ({"batch_query": BATCH.replace(" t ", " nowhere ")}, "batch_query does not prepare"),
        ({"batch_query": BATCH.replace("(?)", "(SELECT latin FROM t WHERE name IN (?))")}, "subq"),
        ({"query": QUERY + " LIMIT 1 OFFSET 1", "batch_query": BATCH}, "an offset"),
        ({"query": f"({QUERY} LIMIT 9)", "batch_query": BATCH, "rows": "many"}, "with a LIMIT"),
        ({"batch_query": BATCH + " LIMIT 1"}, "no LIMIT"),
        ({"query": QUERY + " limit 9", "batch_query": BATCH, "rows": "many"}, "with a LIMIT"),
    ]:
        code, said = check_source(mariadb.source(QUERY) | settings)
        assert code != 0, settings
        assert message in said
