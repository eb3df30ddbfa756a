"""Fixtures for tests against real node processes. A node that crashes fails its test."""

import contextlib
import functools
import json
import subprocess

import pytest
from command_line import run_covey
from databases import MariaDB, Postgres, SQLite
from helpers import CONF, GROUP, TIMEOUT, ClosingServer, Dealer, Origin

from covey.testing import Cluster, Port, find_binary


@pytest.fixture(scope="session")
def binary():
    """The path of the `covey` program."""
    return find_binary()


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def nobody(cleanup):
    """An endpoint that refuses connections."""
    return cleanup.enter_context(Port()).endpoint


@pytest.fixture
def covey(binary, nobody):
    """Runs the program and checks its exit code. `at` is the node to ask, with a long timeout."""
    return functools.partial(run_covey, binary, default=nobody)


@pytest.fixture
def origin(cleanup):
    """The source of the group that `start` makes."""
    return cleanup.enter_context(Origin())


@pytest.fixture
def make_cluster(cleanup, tmp_path):
    """make_cluster(groups, nodes=3, **settings) gives a cluster in tmp_path, not yet started."""

    def make(groups, nodes=3, *, http=False, **settings):
        # Only a test about silence wants a node that is starved of CPU to count as down.
        settings = {"workers": 2, "down_after": "20s"} | settings
        cluster = Cluster(groups, nodes, settings=settings, directory=tmp_path)
        for node in cluster if http else ():
            node.listing["http"] = f"127.0.0.1:{cleanup.enter_context(Port()).number}"
        cleanup.callback(show_logs, cluster)
        cleanup.callback(cluster.close)
        return cluster

    return make


@pytest.fixture
def start(make_cluster, origin, cleanup):
    """start(nodes=3, **group) gives a running cluster whose one group, GROUP, loads from origin."""

    def start_cluster(nodes=3, *, http=False, settings=None, **group):
        cluster = make_cluster(
            {GROUP: {"source": origin.source()} | group}, nodes, http=http, **settings or {}
        )
        cleanup.callback(origin.release)
        cluster.start()
        return cluster

    return start_cluster


@pytest.fixture
def start_plain(make_cluster):
    """The same as `start`, but the group has no source."""

    def start_cluster(nodes=3, *, settings=None, **group):
        cluster = make_cluster({GROUP: group}, nodes, **settings or {})
        cluster.start()
        return cluster

    return start_cluster


@pytest.fixture
def serve_source(make_cluster):
    """serve_source(source, **group) gives a running node with one group, GROUP."""

    def serve(source, **group):
        cluster = make_cluster({GROUP: {"source": source} | group}, 1)
        cluster.start()
        return cluster["a"]

    return serve


@pytest.fixture
def check_source(binary, tmp_path):
    """check_source(source, *flags) gives the exit code of `covey check`, and its stderr."""

    def check(source, *flags, env=None):
        config = {"nodes": {"a": "tcp://127.0.0.1:7001"}, "groups": {GROUP: {"source": source}}}
        (tmp_path / "check.yaml").write_text(json.dumps(config, default=str))
        command = [binary, "check", tmp_path / "check.yaml", *flags]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=TIMEOUT, check=False, env=env
        )
        return done.returncode, done.stderr

    return check


@pytest.fixture(scope="session")
def session_database():
    """Making a database takes seconds, so tests share one server of each kind."""
    with contextlib.ExitStack() as stack:
        yield functools.cache(lambda kind: stack.enter_context(kind()))


def emptied(database):
    database.start()
    database.reset()
    return database


@pytest.fixture
def postgres(session_database):
    return emptied(session_database(Postgres))


@pytest.fixture
def notifying(postgres):
    """A source for the table of conf/scores.sql, whose changes are announced."""
    postgres.sql((CONF / "scores.sql").read_text() + (CONF / "notify.sql").read_text())
    query = "SELECT score FROM scores WHERE name = $1"
    return {"type": "postgres", "url": postgres.url, "query": query, "notify": "scores_changed"}


@pytest.fixture
def mariadb(session_database):
    return emptied(session_database(MariaDB))


@pytest.fixture
def sqlite(tmp_path):
    return SQLite(tmp_path / "source.db")


@pytest.fixture
def closing_server(cleanup):
    return cleanup.enter_context(ClosingServer())


@pytest.fixture
def dial(cleanup):
    """dial(node) gives a raw DEALER."""
    return lambda node, **options: cleanup.enter_context(Dealer(node.endpoint, **options))


def show_logs(cluster):
    """pytest shows this only for a test that has failed."""
    for node in cluster:
        print(f"--- node {node.name}", *node.log.splitlines()[-60:], sep="\n")
