"""MySQL's types, warnings, migrations and server settings, and its ways of connecting."""

import contextlib
import json
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import GROUP, MIB, TIMEOUT, resident_bytes, scaled
from servers import make_certificate

import covey
from covey.testing import Port, wait_until


@pytest.fixture
def source(mariadb):
    return {"type": "mysql", "url": mariadb.url}


@pytest.fixture
def set_globals(mariadb, cleanup):
    """Changes the server's defaults until the end of the test."""

    def change(**values):
        old = mariadb.sql(f"SELECT {', '.join(f'quote(@@GLOBAL.{name})' for name in values)}")
        olds = [text.strip("'") if text[1].isdigit() else text for text in old.split("\t")]
        cleanup.callback(assign, dict(zip(values, olds, strict=True)))
        assign({name: json.dumps(value) for name, value in values.items()})

    def assign(texts):
        settings = ", ".join(f"GLOBAL {name} = {text}" for name, text in texts.items())
        mariadb.sql(f"SET sql_mode = ''; SET {settings}")

    return change


def test_a_row_keeps_its_types(mariadb, source, make_cluster):
    mariadb.sql("""
        CREATE TABLE t (id int(5) ZEROFILL, big bigint UNSIGNED, low bigint, yes boolean,
            bits bit(12), exact decimal(6, 2) ZEROFILL, owed decimal(6, 2), short float,
            `double` double, nothing int, text text, json json, bytes blob, day date,
            moment datetime(3), size enum('S', 'M'));
        INSERT INTO t VALUES (7, 18446744073709551615, -9223372036854775808, true, 258, 0.5, -1.5,
            0.1, 0.30000000000000004, NULL, 'a"b', '{"a": [1]}', 0x00ff, '2020-02-29',
            '2020-02-29 01:02:03.456', 'M')""")
    row = (
        b'{"id":7,"big":18446744073709551615,"low":-9223372036854775808,"yes":1,"bits":258,'
        b'"exact":0.50,"owed":-1.50,"short":0.1,"double":0.30000000000000004,"nothing":null,'
        b'"text":"a\\"b","json":{"a": [1]},"bytes":{"base64":"AP8="},"day":"2020-02-29",'
        b'"moment":"2020-02-29 01:02:03.456","size":"M"}'
    )
    source |= {"query": "SELECT * FROM t WHERE id = ?"}
    source |= {"batch_query": "SELECT * FROM t WHERE id IN (?)"}
    cluster = make_cluster(
        {"rows": {"source": source}, "lists": {"source": source | {"rows": "many"}}}, 1
    )
    cluster.start()
    cache = cluster.client()
    assert cache.get("rows", "07") == row
    assert cache.get_many("rows", range(7, 20)) == {7: row}
    assert cache.get_many("lists", range(7, 20))[7] == b"[%s]" % row


def test_json_stays_json_through_a_temporary_table(mariadb, make_cluster):
    mariadb.sql("CREATE TABLE t (id int, v json); INSERT INTO t VALUES (1, '[1]'), (2, '[2]')")
    queries = {
        "distinct": "SELECT DISTINCT id, v FROM t WHERE id = ?",
        "grouped": "SELECT id, v FROM t WHERE id = ? GROUP BY v, id ORDER BY count(*)",
        "stored": "SELECT * FROM (SELECT * FROM t LIMIT 9) AS stored WHERE id = ?",
        "computed": "SELECT id, json_arrayagg(id) AS v FROM t WHERE id = ? GROUP BY id + 0",
        "window": "SELECT max(id) OVER () AS id, json_array(id) AS v FROM t WHERE id = ?",
    }
    cluster = make_cluster({name: {"source": mariadb.source(q)} for name, q in queries.items()}, 1)
    cluster.start()
    for name in queries:
        for key in (1, 2):
            assert json.loads(cluster.client().get(name, key)) == {"id": key, "v": [key]}, name


def test_binary_keys_and_values_pass_unchanged(mariadb, source, serve_source):
    keys = [bytes(range(256)), b"a\0b", b"a", b"a ", "é".encode()]
    rows = ",".join(f"(0x{key.hex()})" for key in keys)
    mariadb.sql(f"CREATE TABLE t (k varbinary(300)); INSERT INTO t VALUES {rows}")
    cache = serve_source(source | {"query": "SELECT k FROM t WHERE k = ?"}).client
    assert cache.get_many(GROUP, keys) == {key: key for key in keys}


MIGRATIONS = [
    ("ALTER TABLE t MODIFY stock int AFTER id", {"id": 1, "stock": 5, "price": 100}),
    ("ALTER TABLE t MODIFY id int AFTER price", {"stock": 5, "price": 100, "id": 1}),
    ("ALTER TABLE t CHANGE price cost int", {"stock": 5, "cost": 100, "id": 1}),
    ("ALTER TABLE t ADD tags text DEFAULT '[]', DROP stock", {"cost": 100, "id": 1, "tags": "[]"}),
    ("ALTER TABLE t MODIFY tags json", {"cost": 100, "id": 1, "tags": []}),
    ("ALTER TABLE t MODIFY tags longtext", {"cost": 100, "id": 1, "tags": "[]"}),
    ("ALTER TABLE t DROP tags", {"cost": 100, "id": 1}),
    ("ALTER TABLE t MODIFY cost double, MODIFY id varchar(9)", {"cost": 100.0, "id": "1"}),
    ("ALTER TABLE t ADD a int DEFAULT 2 FIRST", {"a": 2, "cost": 100.0, "id": "1"}),
    (
        "CREATE TABLE u SELECT id, 3 AS b, 4 AS c FROM t; RENAME TABLE t TO old, u TO t",
        {"id": "1", "b": 3, "c": 4},
    ),
    (
        "DROP TABLE t; CREATE VIEW t AS SELECT id, a, cost FROM old",
        {"id": "1", "a": 2, "cost": 100},
    ),
    ("CREATE OR REPLACE VIEW t AS SELECT cost, a, id FROM old", {"cost": 100, "a": 2, "id": "1"}),
]


def test_loads_are_right_after_each_migration(mariadb, make_cluster):
    mariadb.sql("CREATE TABLE t (id int, price int, stock int); INSERT INTO t VALUES (1, 100, 5)")
    source = mariadb.source("SELECT * FROM t WHERE id = ?", concurrency=1)
    batched = source | {"batch_query": "SELECT * FROM t WHERE id IN (?)"}
    cluster = make_cluster({"single": {"source": source}, "batched": {"source": batched}}, 1)
    cluster.start()
    cache = cluster.client()
    for migration, row in [("", {"id": 1, "price": 100, "stock": 5}), *MIGRATIONS]:
        mariadb.sql(migration)
        for group in ("single", "batched"):
            cache.flush(group)
            found = cache.group(group, codec=covey.JSON).get_many([1, 2, 5, 100])
            assert found == {1: row}, migration
            assert list(found[1]) == list(row), migration
    assert "one by one" not in cluster["a"].log


def test_a_key_follows_its_columns_type(mariadb, serve_source):
    mariadb.sql("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (7, 1)")
    cache = serve_source(mariadb.source("SELECT v FROM t WHERE id = ?", concurrency=1)).client
    assert cache.get(GROUP, 7) == b"1"
    mariadb.sql("ALTER TABLE t MODIFY id bigint; INSERT INTO t VALUES (3000000000, 2)")
    assert cache.get(GROUP, 3000000000) == b"2"
    mariadb.sql("ALTER TABLE t MODIFY id varchar(20); INSERT INTO t VALUES ('7up', 3)")
    assert cache.get_many(GROUP, ["7up", "07"]) == {"7up": b"3"}
    mariadb.sql("ALTER TABLE t CHANGE v w int")
    with pytest.raises(covey.SourceError, match="Unknown column 'v'"):
        cache.get(GROUP, 8)
    mariadb.sql("ALTER TABLE t CHANGE w v int; INSERT INTO t VALUES (8, 4)")
    assert cache.get(GROUP, 8) == b"4"


@pytest.mark.parametrize(
    "init_connect",
    [
        "SET NAMES utf8, autocommit = 1; START TRANSACTION WITH CONSISTENT SNAPSHOT",
        "SET NAMES latin1, sql_select_limit = 1, max_statement_time = 0.000001, sql_notes = 0, "
        "max_error_count = 0, lc_messages = 'de_DE', completion_type = 'CHAIN', "
        "sql_mode = 'PAD_CHAR_TO_FULL_LENGTH,ANSI_QUOTES,EMPTY_STRING_IS_NULL'; "
        "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED",
    ],
    ids=["snapshot", "variables"],
)
def test_the_servers_defaults_change_no_answer(mariadb, set_globals, serve_source, init_connect):
    mariadb.sql("""CREATE TABLE t (id int, k varchar(9), v char(9));
        INSERT INTO t VALUES (1, '🐦', 'é🐦'), (1, '', 'a'), (1, '', 'b')""")
    set_globals(init_connect=init_connect)
    query = "SELECT v FROM t WHERE id = ? AND k = ? ORDER BY v"
    cache = serve_source(
        mariadb.source(query, key_separator=":", rows="many", concurrency=1)
    ).client
    assert json.loads(cache.get(GROUP, "1:🐦")) == ["é🐦"]
    assert json.loads(cache.get(GROUP, "1:")) == ["a", "b"]
    with pytest.raises(covey.SourceError, match="1up"):
        cache.get(GROUP, "1up:")

    mariadb.sql("""INSERT INTO t VALUES (2, '', 'c');
        SET lock_wait_timeout = 0; LOCK TABLES t WRITE; UNLOCK TABLES;
        XA START 'x'; INSERT INTO t VALUES (2, '', 'never'); XA END 'x'; XA PREPARE 'x'""")
    try:
        assert json.loads(cache.get(GROUP, "2:")) == ["c"]
    finally:
        mariadb.sql("XA ROLLBACK 'x'")


# For each condition, the keys that find the row and those that only seem to.
CONDITIONS = {
    "id = ?": (["7", "007", "7.0"], ["7up", "7'", "7é", "7 ", "7" + " " * 200 + "x", b"7\xff"]),
    "name = ?": (["f", "F"], []),
    "day = ?": (["2020-02-29"], ["2020-02-29x"]),
    "code = ?": (["ffffffff-0000-1000-8000-00000000000f"], ["f"]),
    "id = substring_index(?, ':', -1)": (["user:7"], ["user:7up", "user:"]),
    "id = substring_index(substring_index(?, ':', 2), ':', -1)": (["a:7:b"], ["a:7up:b"]),
    "id = substring(?, 2)": (["u7"], ["u", "u7up"]),
    "id = replace(?, '-', '')": (["0-7"], ["7-up"]),
}


def test_only_a_warning_about_the_key_fails_it(mariadb, make_cluster):
    mariadb.sql("""CREATE TABLE t (id int, name char(9), day date, code uuid, flag char(9));
        INSERT INTO t VALUES (7, 'f', '2020-02-29', 'ffffffff-0000-1000-8000-00000000000f', '')""")
    groups = {}
    for number, condition in enumerate(CONDITIONS):
        warns = "flag = 1" if "(" in condition else "flag = 1 OR name = 1"
        groups[f"g{number}"] = {
            "source": mariadb.source(f"SELECT {warns} FROM t WHERE {condition}")
        }
    cluster = make_cluster(groups, 1)
    cluster.start()
    for group, (good, bad) in zip(groups, CONDITIONS.values(), strict=True):
        assert cluster.client().get_many(group, good) == dict.fromkeys(good, b"0")
        for key in bad:
            with pytest.raises(covey.SourceError, match=r"(?i)incorrect \w+ value"):
                cluster.client().get(group, key)


@pytest.mark.parametrize("parameter", ["?", "trim(?)", "substring(?, 1)", "json_value(?, '$')"])
def test_a_misread_key_fails_on_a_primary_key_too(mariadb, serve_source, parameter):
    mariadb.sql("CREATE TABLE t (id int PRIMARY KEY, flag char(9)); INSERT INTO t VALUES (7, '')")
    cache = serve_source(mariadb.source(f"SELECT flag = 1 FROM t WHERE id = {parameter}")).client
    assert cache.get(GROUP, 7) == b"0"
    for key in ("7up", "7.json", "7,8"):
        with pytest.raises(covey.SourceError, match="Truncated incorrect"):
            cache.get(GROUP, f'"{key}"' if "json" in parameter else key)


def test_a_view_keeps_the_collation_of_init_connect(mariadb, set_globals, serve_source):
    names = "SET NAMES utf8mb4 COLLATE utf8mb4_unicode_ci"
    mariadb.sql(f"{names}; CREATE VIEW v AS SELECT seq, if(seq, 'on', 'off') st FROM seq_1_to_2")
    set_globals(init_connect=names)
    query = "SELECT seq FROM v WHERE st = 'on' AND st <> concat('', ?) LIMIT 1"
    assert serve_source(mariadb.source(query)).client.get(GROUP, 1) == b"1"


def test_a_keys_warning_is_found_among_those_of_many_rows(mariadb, serve_source):
    mariadb.sql("CREATE TABLE t SELECT seq AS id, '' AS flag FROM seq_1_to_2000")
    query = "SELECT id FROM t WHERE flag = 0 AND id = if(id = 2000, ?, 0)"
    cache = serve_source(mariadb.source(query)).client
    assert cache.get(GROUP, "02000") == b"2000"
    with pytest.raises(covey.SourceError, match="2000x"):
        cache.get(GROUP, "2000x")


def test_a_value_that_the_server_has_cut_is_not_served(mariadb, set_globals, serve_source):
    set_globals(group_concat_max_len=10, max_recursive_iterations=20)
    query = """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)
        SELECT if(max(i) = 1, repeat('x', 2e7), group_concat(i)) FROM n"""
    cache = serve_source(mariadb.source(query)).client
    assert cache.get(GROUP, 9) == b"1,2,3,4,5,6,7,8,9"
    for key, cause in {1: "max_allowed_packet", 99: "max_recursive_iterations"}.items():
        with pytest.raises(covey.SourceError, match=cause):
            cache.get(GROUP, key)


@pytest.mark.unsanitized
def test_a_huge_row_is_not_read(mariadb, serve_source):
    columns = ", ".join(f"repeat('x', size) AS c{i}" for i in range(4))
    query = f"SELECT {columns} FROM (SELECT ? + 0 AS size) AS asked"
    node = serve_source(mariadb.source(query), max_value=1000)
    node.client.get(GROUP, 1)
    before = resident_bytes(node, "VmHWM")
    with pytest.raises(covey.TooLargeError, match="max_value"):
        node.client.get(GROUP, 10 * MIB)
    assert resident_bytes(node, "VmHWM") - before < 8 * MIB
    assert node.client.get(GROUP, 2)


# Unlike sleep(), it does not notice that its client has gone.
BUSY = "benchmark(1e12, md5(seq))"


def running(mariadb):
    return int(mariadb.sql("""SELECT count(*) FROM information_schema.processlist
        WHERE command = 'Execute' AND info LIKE '%benchmark%'"""))  # fmt: skip


def test_a_list_that_is_too_large_is_ended_at_the_server(mariadb, serve_source):
    query = f"SELECT if(seq < 200, repeat(?, 1000), {BUSY}) FROM seq_1_to_200"
    node = serve_source(mariadb.source(query, rows="many", timeout="10m"), max_value="10KiB")
    for key in "ab":
        with pytest.raises(covey.TooLargeError):
            node.client.get(GROUP, key)
        assert running(mariadb) == 0


def test_a_query_that_timed_out_is_ended_before_the_next_starts(mariadb, serve_source):
    query = f"SET STATEMENT max_statement_time = 0 FOR SELECT {BUSY} FROM seq_1_to_1 WHERE ?"
    cache = serve_source(mariadb.source(query, concurrency=1, timeout="200ms")).client
    for key in (1, 2):
        with pytest.raises(covey.TimeoutError):
            cache.get(GROUP, key)
        assert running(mariadb) <= 1
    wait_until(lambda: running(mariadb) == 0, "the query to end")


def test_loads_wait_for_a_server_that_is_full(mariadb, set_globals, serve_source, cleanup):
    """The one place beyond max_connections is for root, and is taken too. So the server refuses in
    place of its greeting, which the connector reports in another way under TLS."""
    set_globals(max_connections=10)
    url = f"{mariadb.url}?ssl-mode=REQUIRED"
    node = serve_source(mariadb.source(mariadb.slow_query(0.001), url=url))
    with contextlib.ExitStack() as others:
        for _ in range(11):
            others.enter_context(socket.create_connection(("127.0.0.1", mariadb.port))).recv(1)
        keys = range(scaled(500))
        threads = cleanup.enter_context(ThreadPoolExecutor())
        found = threads.submit(node.client.get_many, GROUP, keys)
        node.wait_for_log("loads wait for a connection")
    assert found.result() == {key: b"%d" % key for key in keys}


def test_a_missing_grant_fails_only_a_strict_check(mariadb, check_source):
    mariadb.sql("""CREATE TABLE t (id int);
        CREATE FUNCTION f(k int) RETURNS int SQL SECURITY INVOKER RETURN (SELECT max(id) FROM t)""")
    url = mariadb.add_user("caller", reads=False)
    mariadb.sql("GRANT EXECUTE ON FUNCTION f TO caller")
    for query in ("SELECT id FROM t WHERE id = ?", "SELECT f(?)"):
        assert check_source(mariadb.source(query, url=url))[0] == 0
        code, message = check_source(mariadb.source(query, url=url), "--strict")
        assert code == 3
        assert "SELECT command denied" in message


def test_a_local_socket(mariadb, source, serve_source):
    url = f"{mariadb.url}?socket={mariadb.socket}"
    query = "SELECT host FROM information_schema.processlist WHERE id = connection_id() AND ?"
    node = serve_source(source | {"url": url, "query": query})
    assert node.client.get(GROUP, 1) == b"localhost"


CIPHER = "SELECT variable_value FROM information_schema.session_status WHERE variable_name = ?"


def test_tls_is_verified_as_far_as_the_mode_says(mariadb, make_cluster, tmp_path):
    def group(host, mode=None, **settings):
        url = mariadb.url.replace("127.0.0.1", host) + (f"?ssl-mode={mode}" if mode else "")
        return {"source": mariadb.source(CIPHER, url=url, **settings)}

    right, wrong = mariadb.certificate, make_certificate(tmp_path)[0]
    alias = "127.1"  # not in the certificate; newer connectors trust the spelling 127.0.0.1
    accepted = {
        "identity": group("localhost", ca_file=right),
        "ca": group(alias, "VERIFY_CA", ca_file=right),
        "required": group(alias, "required"),
    }
    refused = {
        "identity-unknown": group("localhost", "VERIFY_IDENTITY"),
        "identity-wrong-authority": group("localhost", ca_file=wrong),
        "identity-wrong-name": group(alias, ca_file=right),
        "ca-wrong-authority": group("localhost", "VERIFY_CA", ca_file=wrong),
    }
    cluster = make_cluster(accepted | refused, 1)
    cluster.start()
    for name in accepted:
        assert cluster.client().get(name, "Ssl_cipher"), name
    for name in refused:
        with pytest.raises(covey.SourceError, match=r"(?i)certificate|hostname"):
            cluster.client().get(name, "Ssl_cipher")


def greeting_without_tls(mariadb):
    with socket.create_connection(("127.0.0.1", mariadb.port), TIMEOUT) as server:
        greeting = bytearray(server.recv(4096))
    flags_at = greeting.index(0, 5) + 14  # after the version, the id and half of the salt
    (flags,) = struct.unpack_from("<H", greeting, flags_at)
    struct.pack_into("<H", greeting, flags_at, flags & ~0x800)
    return greeting


def test_nothing_is_sent_to_a_server_without_tls(mariadb, check_source, cleanup):
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(TIMEOUT)
    threads = cleanup.enter_context(ThreadPoolExecutor())
    url = mariadb.url.replace(f":{mariadb.port}/", f":{listener.getsockname()[1]}/")
    greeting = greeting_without_tls(mariadb)
    for mode in ("REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY"):
        settings = {} if mode == "REQUIRED" else {"ca_file": mariadb.certificate}
        source = mariadb.source(CIPHER, url=f"{url}?ssl-mode={mode}", **settings)
        checked = threads.submit(check_source, source, "--strict")
        with listener.accept()[0] as client:
            client.sendall(greeting)
            assert client.recv(4096) == b"", mode
        assert "SSL is required" in checked.result()[1]


@pytest.mark.parametrize(
    ("mode", "settings", "message"),
    [
        ("PREFERRED", {}, "must be REQUIRED, VERIFY_CA or VERIFY_IDENTITY"),
        ("VERIFY_CA", {}, "needs a ca_file"),
        ("REQUIRED", {"ca_file": __file__}, "verifies no certificate"),
    ],
)
def test_a_mode_that_would_mislead_is_refused(check_source, cleanup, mode, settings, message):
    url = f"mysql://127.0.0.1:{cleanup.enter_context(Port()).number}/shop?ssl-mode={mode}"
    code, said = check_source({"type": "mysql", "url": url, "query": CIPHER} | settings)
    assert code != 0
    assert message in said
