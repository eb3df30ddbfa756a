"""What PostgreSQL and MySQL have in common as sources."""

import json
import os
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from databases import PASSWORD
from helpers import CONF, GROUP, TIMEOUT, TIMEOUT_OPTION, eventually, scaled

import covey
from covey.testing import wait_until


@pytest.fixture(params=["postgres", "mariadb"])
def database(request):
    database = request.getfixturevalue(request.param)
    database.sql((CONF / "scores.sql").read_text())
    return database


@pytest.fixture
def serve(database, serve_source):
    def serve(query="SELECT score FROM scores WHERE name = ?", **source):
        return serve_source(database.source(query, **source))

    return serve


def test_rows_become_values(database, serve):
    database.sql("""
        CREATE TABLE t (k varchar(50), v varchar(50));
        INSERT INTO t VALUES ('twice', '1'), ('twice', '2'), ('null', NULL), ('empty', ''),
            ('it''s', 'quoted'), ('naïve 🐦', 'café 🐦')""")
    cache = serve("SELECT v FROM t WHERE k = ?").client
    keys = ["null", "empty", "it's", "naïve 🐦", "none", "' OR '1'='1", "%"]
    found = {"empty": b"", "it's": b"quoted", "naïve 🐦": "café 🐦".encode()}
    assert cache.get_many(GROUP, keys) == found
    with pytest.raises(covey.SourceError, match="more than one row"):
        cache.get(GROUP, "twice")


def test_each_load_sees_what_has_been_committed(database, serve):
    cache = serve("SELECT * FROM scores WHERE name = ?", concurrency=1).client
    assert json.loads(cache.get(GROUP, "Tom")) == {"name": "Tom", "score": 630}
    database.sql("ALTER TABLE scores ADD level int; UPDATE scores SET score = 1")
    assert json.loads(cache.get(GROUP, "Sam")) == {"name": "Sam", "score": 1, "level": None}


def test_a_key_that_the_column_cannot_hold_fails_alone(serve):
    cache = serve("SELECT name FROM scores WHERE score = ?").client
    with pytest.raises(covey.SourceError) as raised:
        cache.get_many(GROUP, ["abc", 630, "630abc", b"630\0x", b"\xff", 567])
    assert raised.value.found == {630: b"Tom", 567: b"Sam"}
    assert set(raised.value.failed) == {"abc", "630abc", b"630\0x", b"\xff"}
    assert "abc" in str(raised.value.failed["abc"])


def test_long_values_come_whole_up_to_max_value(database, serve_source):
    query = f"SELECT repeat('x', CAST({database.parameter} AS integer))"
    source = {"type": database.type, "url": database.url, "query": query}
    cache = serve_source(source, max_value=1_000_000).client
    for size in (94, 95, 96, 97, 1_000_000):
        assert cache.get(GROUP, size) == b"x" * size
    with pytest.raises(covey.TooLargeError):
        cache.get(GROUP, 1_000_001)


def test_a_restart_of_the_server_fails_no_later_get(database, serve):
    cache = serve(concurrency=1).client
    assert cache.get(GROUP, "Tom") == b"630"
    database.stop()
    database.start()
    assert cache.get(GROUP, "Sam") == b"567"


def test_a_node_starts_while_the_server_is_down(database, serve):
    database.stop()
    node = serve()
    node.wait_for_log("is not checked")
    for _ in range(3):
        with pytest.raises(covey.SourceError, match="connect"):
            node.client.get(GROUP, "Tom")

    database.start()
    assert eventually(lambda: node.client.get(GROUP, "Tom")) == b"630"
    node.wait_for_log("the source is back")
    node.wait_for_log("the source is down")
    assert node.log.count("the source is down") == 1


def test_attempts_to_connect_are_spaced(database, serve, closing_server):
    node = serve(url=database.url.replace(f":{database.port}/", f":{closing_server.port}/"))
    for key in range(500):
        with pytest.raises(covey.SourceError):
            node.client.get(GROUP, key)
    assert 1 < closing_server.connections < 100


def test_a_slow_query_times_out_and_is_ended_at_the_server(database, serve):
    cache = serve(database.slow_query(600), timeout="500ms").client
    with pytest.raises(covey.TimeoutError, match="timeout of 500ms"):
        cache.get(GROUP, "key")
    wait_until(lambda: database.sleepers() == 0, "the query to end")


def test_a_silent_server_times_out(database, serve, cleanup):
    silent = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    url = database.url.replace(f":{database.port}/", f":{silent.getsockname()[1]}/")
    with pytest.raises(covey.TimeoutError, match="timeout of 200ms"):
        serve(url=url, timeout="200ms").client.get(GROUP, "key")


def test_concurrency_bounds_the_queries_and_a_stop_does_not_wait_for_them(database, serve, dial):
    node = serve(database.slow_query(600), concurrency=3, timeout="10m")
    client = dial(node)

    def are_three_running():  # the last place is only for a load whose reader still waits
        client.call("mget", GROUP, list(range(20)), {"timeout_ms": 100})
        return database.sleepers() >= 3

    wait_until(are_three_running, "three queries")
    assert database.sleepers() == 3
    node.stop()
    database.stop()


def test_loads_wait_for_the_connections_that_the_server_allows(database, serve):
    node = serve(database.slow_query(0.001), url=database.add_user("limited", connections=8))
    keys = range(scaled(2000))
    assert node.client.get_many(GROUP, keys) == {key: b"%d" % key for key in keys}
    node.wait_for_log("loads wait for a connection")
    assert node.log.count("loads wait for a connection") == 1


def test_a_waiting_load_starts_once_the_server_has_room(postgres, serve_source, dial):
    url = postgres.add_user("growing", connections=2)
    query = "SELECT $1::int FROM pg_sleep($1::int)"
    node = serve_source(postgres.source(query, url=url, timeout="10m"))
    postgres.sql("ALTER ROLE growing CONNECTION LIMIT 1")
    client = dial(node)
    eventually(lambda: node.client.get(GROUP, "00"))
    client.send("get", GROUP, 600, TIMEOUT_OPTION)
    wait_until(postgres.sleepers, "the slow load")
    get = client.send("get", GROUP, 0, TIMEOUT_OPTION)
    node.wait_for_log("loads wait for a connection")
    postgres.sql("ALTER ROLE growing CONNECTION LIMIT 2")
    assert client.reply(get) == ("ok", b"0")


def test_groups_share_a_server_that_has_few_connections(database, make_cluster):
    url = database.add_user("shared", connections=4)
    source = database.source(database.slow_query(0.001), url=url, timeout="1m")
    cluster = make_cluster({name: {"source": source} for name in "abc"}, 1)
    cluster.start()
    cache = cluster.client(timeout=TIMEOUT)
    with ThreadPoolExecutor() as threads:
        counts = threads.map(lambda name: len(cache.get_many(name, range(300))), "abc")
        assert list(counts) == [300] * 3


def test_a_query_cannot_write(database, serve):
    database.sql("CREATE SEQUENCE s")
    name = "'s'" if database.type == "postgres" else "s"
    with pytest.raises((covey.SourceError, covey.testing.ClusterError), match=r"(?i)read.only"):
        serve(f"SELECT nextval({name}) FROM scores WHERE name = ?").client.get(GROUP, "Tom")


def test_a_wrong_password_gives_the_servers_message_and_is_not_shown(database, serve):
    node = serve(url=database.url.replace("sesame", "barley"))
    with pytest.raises(covey.SourceError, match=r"authentication failed|Access denied") as raised:
        node.client.get(GROUP, "Tom")
    assert not re.search("hunter2|barley", node.log + str(raised.value))


MISTAKES = {
    "does not prepare: .*nowhere": {"query": "SELECT a FROM nowhere WHERE a = ?"},
    "exactly one parameter": {"query": "SELECT 1"},
    "two columns named": {"query": "SELECT name, name FROM scores WHERE name = ?"},
    "stray @": {"url": f"SCHEME://covey:{PASSWORD.replace('%', '')}@127.0.0.1:PORT/shop"},
    "url is not like": {"url": "SCHEME://covey:hunter2@127.0.0.1:PORT/shop?colour=red"},
    "url is not like ": {"url": "SCHEME://covey:hunter2%zz@127.0.0.1:PORT/shop"},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_at_the_start(database, serve, message):
    settings = dict(MISTAKES[message])
    if "url" in settings:
        url = settings["url"].replace("SCHEME", database.url.split(":")[0])
        settings["url"] = url.replace("PORT", str(database.port))
    with pytest.raises(covey.testing.ClusterError, match=rf"a\.yaml:\d+: .*{message}") as raised:
        serve(**settings)
    assert not re.search(f"hunter2|sesame|{quote(PASSWORD, '')}", str(raised.value))


def test_the_file_in_conf_serves(database, binary, cleanup, tmp_path):
    endpoint = f"ipc://{tmp_path}/node"
    text = (CONF / f"{database.type}.yaml").read_text()
    (tmp_path / "covey.yaml").write_text(text.replace("tcp://127.0.0.1:7001", endpoint))
    command = [binary, "serve", tmp_path / "covey.yaml"]
    node = subprocess.Popen(command, env=os.environ | {"DATABASE_URL": database.url})
    cleanup.callback(cleanup.enter_context(node).terminate)
    cache = cleanup.enter_context(covey.Client(endpoint))
    assert eventually(lambda: cache.get("scores", "Tom")) == b"630"
