"""PostgreSQL behind PgBouncer."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from databases import PgBouncer
from helpers import GROUP, Hammer, eventually, wait_for_all

import covey
from covey.testing import wait_until


@pytest.fixture
def make_pooler(postgres, cleanup):
    return lambda **settings: cleanup.enter_context(PgBouncer(postgres, **settings))


def source_of(pooler, table):
    return {
        "type": "postgres",
        "url": pooler.url,
        "query": f"SELECT v FROM {table} WHERE id = $1",
        "batch_query": f"SELECT id, v FROM {table} WHERE id = ANY($1)",
    }


def make_tables(postgres, *tables):
    for name in tables:
        rows = f"SELECT id, '{name} ' || id AS v FROM generate_series(0, 199) id"
        postgres.sql(f"CREATE TABLE {name} AS {rows}")


@pytest.mark.parametrize(
    "settings",
    [{}, {"default_pool_size": 1}, {"default_pool_size": 3, "server_round_robin": 1}],
    ids=["defaults", "one session", "rotating"],
)
def test_groups_that_share_sessions_get_their_own_rows(
    postgres, make_pooler, make_cluster, settings
):
    tables = ["users", "prices"]
    make_tables(postgres, *tables)
    pooler = make_pooler(**settings)
    cluster = make_cluster({name: {"source": source_of(pooler, name)} for name in tables}, 1)
    cluster.start()
    cache = cluster["a"].client

    def read(name):
        cache.flush(name)
        assert cache.get(name, 0) == f"{name} 0".encode()
        assert cache.get_many(name, range(200)) == {i: f"{name} {i}".encode() for i in range(200)}

    with Hammer(*(lambda name=name: read(name) for name in tables * 2)) as hammer:
        hammer.wait_for_rounds(5)
    assert "warning" not in cluster["a"].log


SESSION = """SELECT pg_backend_pid(), (SELECT count(*) FROM pg_prepared_statements),
    (SELECT count(*) FROM pg_listening_channels()),
    (SELECT md5(string_agg(setting, ',' ORDER BY name)) FROM pg_settings)"""


def test_nothing_is_left_on_a_session_or_needed_there(notifying, make_pooler, serve_source):
    pooler = make_pooler(default_pool_size=1)
    before = pooler.sql(SESSION)
    query = """SELECT $1::date, 1 / (score - 567) AS n FROM scores
        WHERE name = 'Tom' AND set_config('work_mem', '77kB', false) <> '' """
    cache = serve_source(notifying | {"url": pooler.url, "query": query}).client
    assert cache.get(GROUP, "2020-01-01") == b'{"date":"2020-01-01","n":0}'
    with pytest.raises(covey.SourceError, match="invalid input syntax"):
        cache.get(GROUP, "never")
    assert pooler.sql(SESSION) == before

    pooler.sql("UPDATE scores SET score = 568; DISCARD ALL")
    assert cache.get(GROUP, "2020-01-02") == b'{"date":"2020-01-02","n":1}'


@pytest.mark.parametrize("is_stubborn", [False, True])
def test_queries_that_time_out_do_not_pile_up(postgres, make_pooler, serve_source, is_stubborn):
    """Some functions outlast statement_timeout, and then only a cancel ends them."""
    postgres.sql("""CREATE FUNCTION stubborn() RETURNS text LANGUAGE plpgsql AS $$ BEGIN
        PERFORM pg_sleep(60); EXCEPTION WHEN query_canceled THEN PERFORM pg_sleep(60); END $$""")
    query = "SELECT $1::text || stubborn()" if is_stubborn else postgres.slow_query(60)
    source = {"type": "postgres", "url": make_pooler().url, "query": query}
    cache = serve_source(source | {"concurrency": 2, "timeout": "150ms"}).client
    for round in range(4):
        with pytest.raises(covey.TimeoutError):
            cache.get_many(GROUP, [f"{round}a", f"{round}b"])
        assert postgres.sleepers() <= 2
    wait_until(lambda: postgres.sleepers() == 0, "the queries to end")


def test_a_load_that_has_given_up_waiting_for_a_session_never_runs(
    postgres, make_pooler, serve_source
):
    pooler = make_pooler(default_pool_size=1)
    source = {"type": "postgres", "url": pooler.url, "query": "SELECT $1::text", "timeout": "1s"}
    cache = serve_source(source).client
    assert eventually(lambda: cache.get(GROUP, "early")) == b"early"

    with ThreadPoolExecutor() as threads:
        threads.submit(pooler.sql, "SELECT pg_sleep(60)")
        wait_until(postgres.sleepers, "the only session to be taken")
        with pytest.raises(covey.TimeoutError, match="no session free"):
            cache.get(GROUP, "abandoned")
        postgres.wake_sleepers()
    assert cache.get(GROUP, "late") == b"late"
    assert "'late'" in postgres.output
    assert "'abandoned'" not in postgres.output


@pytest.mark.parametrize(
    "settings",
    [{"max_client_conn": 3}, {"pool_mode": "session", "default_pool_size": 3}],
    ids=["of clients", "of sessions"],
)
def test_loads_wait_at_a_pooler_that_is_full(postgres, make_pooler, serve_source, settings):
    pooler = make_pooler(**settings)
    source = {"type": "postgres", "url": pooler.url, "query": postgres.slow_query(0.002)}
    node = serve_source(source)
    assert len(node.client.get_many(GROUP, range(200))) == 200
    node.wait_for_log("loads wait for a connection")


@pytest.mark.parametrize(
    "settings",
    [{}, {"default_pool_size": 3, "min_pool_size": 3, "server_round_robin": 1}],
    ids=["defaults", "rotating"],
)
def test_a_node_knows_that_it_cannot_listen_through_one(
    postgres, notifying, make_pooler, serve_source, check_source, settings
):
    source = notifying | {"url": make_pooler(**settings).url}
    node = serve_source(source)
    node.wait_for_log("not listening for changes: .*notify_url")
    assert node.client.get_with_meta(GROUP, "Tom").ttl <= 1
    code, message = check_source(source, "--strict")
    assert code == 3
    assert "notify_url" in message


@pytest.mark.parametrize("listens", ["directly", "through a pooler in session mode"])
def test_loads_use_the_pooler_and_notify_url_hears(
    postgres, notifying, make_pooler, serve_source, check_source, listens
):
    pooler = make_pooler()
    server = postgres if listens == "directly" else make_pooler(pool_mode="session")
    source = notifying | {"url": pooler.url, "notify_url": server.url}
    assert check_source(source, "--strict") == (0, "")
    node = serve_source(source)
    wait_until(lambda: node.client.get_with_meta(GROUP, "Tom").ttl is None, "it to listen")
    pooler.sql("UPDATE scores SET score = 631")
    wait_for_all([node], "Tom", b"631")

    pooler.stop()
    pooler.start()
    assert node.client.get(GROUP, "Sam") == b"631"


def test_notify_url_must_lead_to_the_same_database(postgres, notifying, serve_source, check_source):
    source = notifying | {"notify_url": postgres.url.removesuffix("postgres") + "template1"}
    assert check_source(source, "--strict")[0] == 3
    node = serve_source(source)
    assert node.client.get_with_meta(GROUP, "Tom").ttl <= 1
    node.wait_for_log("another database")
