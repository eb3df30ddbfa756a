"""Database servers, each with the user `covey`, whose password needs percent-encoding."""

import itertools
import re
import signal
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote, urlencode

from helpers import TIMEOUT
from servers import Server, make_certificate, program

from covey.testing import wait_until

PASSWORD = "hunter2@/:%sesame"


def postgres_url(*servers, user="covey", **parameters):
    hosts = ",".join(f"127.0.0.1:{server.port}" for server in servers)
    query = f"?{urlencode(parameters, quote_via=quote)}" if parameters else ""
    return f"postgresql://{user}:{quote(PASSWORD, '')}@{hosts}/postgres{query}"


class Postgres(Server):
    stop_signal = signal.SIGINT
    unprivileged = True
    parameter = "$1"
    type = "postgres"

    @property
    def url(self):
        return postgres_url(self)

    def tool(self, name):
        return program(name, *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))

    def prepare(self):
        (self.folder / "password").write_text(PASSWORD)
        (self.folder / "password").chmod(0o644)
        self.run(
            *(self.tool("initdb"), "data", "--no-sync", "--encoding=UTF8", "--locale=C"),
            *("--username=covey", "--pwfile=password", "--auth-host=md5", "--auth-local=trust"),
        )

    def command(self):
        return [
            *(self.tool("postgres"), "-D", "data", "-F", "-h", "127.0.0.1", "-p", str(self.port)),
            *("-k", self.folder, "-c", "shared_buffers=16MB", "-c", "log_statement=all"),
        ]

    def answers(self):
        return self.sql("SELECT 1")

    def sql(self, text, url=None):
        url = url or f"host={self.folder} port={self.port} user=covey dbname=postgres"
        return self.run(self.tool("psql"), "-XqAt", "-vON_ERROR_STOP=1", url, input=text).strip()

    def source(self, query, **settings):
        """The query's parameters are written as `?`."""
        numbers = itertools.count(1)
        query = re.sub(r"\?", lambda _: f"${next(numbers)}", query)
        return {"type": self.type, "url": self.url, "query": query} | settings

    def reset(self):
        self.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")

    def add_user(self, name, connections=-1, reads=True):
        """Gives its URL. It may read the tables that there are now."""
        self.sql(f"""DROP ROLE IF EXISTS {name};
            CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}' CONNECTION LIMIT {connections};
            GRANT USAGE ON SCHEMA public TO {name}""")
        if reads:
            self.sql(f"GRANT SELECT ON ALL TABLES IN SCHEMA public TO {name}")
        return postgres_url(self, user=name)

    def slow_query(self, seconds):
        return f"SELECT $1::text FROM pg_sleep({seconds})"

    def sleepers(self):
        return int(self.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))

    def wake_sleepers(self):
        self.sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")


class Standby(Postgres):
    def __init__(self, primary):
        super().__init__()
        self._primary = primary

    def prepare(self):
        self.run(
            *(self.tool("pg_basebackup"), "-D", "data", "--no-sync", "--write-recovery-conf"),
            *("-h", self._primary.folder, "-p", str(self._primary.port), "-U", "covey"),
            *("--checkpoint=fast", "--no-manifest"),
        )

    def command(self):
        return [*super().command(), "-c", "wal_retrieve_retry_interval=50ms"]

    def catch_up(self):
        goal = self._primary.sql("SELECT pg_current_wal_lsn()")
        query = f"SELECT pg_last_wal_replay_lsn() >= '{goal}'"
        wait_until(lambda: self.sql(query) == "t", "the standby to catch up")

    def lag(self):
        """It replays nothing more until `resume`."""
        self.sql("SELECT pg_wal_replay_pause()")
        query = "SELECT pg_get_wal_replay_pause_state()"
        wait_until(lambda: self.sql(query) == "paused", "the standby to pause")

    def resume(self):
        self.sql("SELECT pg_wal_replay_resume()")


class PgBouncer(Server):
    """In transaction mode, and otherwise with its defaults but for `settings`."""

    stop_signal = signal.SIGKILL  # what the gentler ones do differs among its versions
    unprivileged = True

    def __init__(self, server, **settings):
        super().__init__()
        self.url = postgres_url(self)
        self._server = server
        self._settings = {"pool_mode": "transaction"} | settings

    def prepare(self):
        settings = self._settings | {"listen_addr": "127.0.0.1", "listen_port": self.port}
        settings |= {"unix_socket_dir": "", "auth_file": "users"}
        (self.folder / "users").write_text(f'"covey" "{PASSWORD}"\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self._server.port}\n[pgbouncer]\n"
            + "".join(f"{name} = {value}\n" for name, value in settings.items())
        )

    def command(self):
        return [program("pgbouncer"), "pgbouncer.ini"]

    def sql(self, text):
        return self._server.sql(text, self.url)


class MariaDB(Server):
    unprivileged = True
    parameter = "?"
    type = "mysql"

    def _options(self):
        """A server that starts removes the temporary tables in its tmpdir, whoever's they are."""
        small = ("--innodb-log-file-size=4M", "--innodb-buffer-pool-size=16M")
        return "--no-defaults", *small, f"--datadir={self.folder}/data", f"--tmpdir={self.folder}"

    def prepare(self):
        self.url = f"mysql://covey:{quote(PASSWORD, '')}@127.0.0.1:{self.port}/shop"
        self.socket = self.folder / "socket"
        self.certificate, self._key = make_certificate(self.folder)
        self.run(
            *(program("mariadb-install-db"), *self._options()),
            *("--skip-test-db", "--auth-root-authentication-method=normal"),
        )
        self.start()
        self.run(*self._client(), input=f"""
            CREATE DATABASE shop; CREATE USER covey IDENTIFIED BY '{PASSWORD}';
            GRANT ALL ON shop.* TO covey""")  # fmt: skip

    def command(self):
        return [
            *(program("mariadbd"), *self._options()),
            *(f"--socket={self.socket}", f"--port={self.port}", "--bind-address=127.0.0.1"),
            *(f"--ssl-cert={self.certificate}", f"--ssl-key={self._key}", "--skip-name-resolve"),
            # Covey must not count on autocommit.
            *("--character-set-server=utf8mb4", "--autocommit=0"),
        ]

    def _client(self):
        options = ["--no-defaults", "--user=root", "--default-character-set=utf8mb4", "-NB"]
        return [program("mariadb"), *options, f"--socket={self.socket}"]

    def answers(self):
        return self.run(*self._client(), input="SELECT 1")

    def sql(self, text):
        return self.run(*self._client(), "shop", input=f"SET autocommit = 1; {text}").strip()

    def source(self, query, **settings):
        return {"type": self.type, "url": self.url, "query": query} | settings

    def reset(self):
        self.sql("DROP DATABASE shop; CREATE DATABASE shop")

    def add_user(self, name, connections=0, reads=True):
        """Gives its URL."""
        self.sql(f"""CREATE OR REPLACE USER {name} IDENTIFIED BY '{PASSWORD}'
                WITH MAX_USER_CONNECTIONS {connections};
            GRANT {"SELECT" if reads else "CREATE"} ON shop.* TO {name}""")
        return self.url.replace("//covey:", f"//{name}:")

    def slow_query(self, seconds):
        return f"SELECT concat(?, left(sleep({seconds}), 0))"

    def sleepers(self):
        query = "SELECT count(*) FROM information_schema.processlist WHERE state = 'User sleep'"
        return int(self.sql(query))


class SQLite:
    type = "sqlite"

    def __init__(self, path):
        self.path = path

    def sql(self, text):
        with closing(sqlite3.connect(self.path, timeout=TIMEOUT)) as database:
            database.executescript(text)

    def source(self, query, **settings):
        return {"type": self.type, "path": self.path, "query": query} | settings
