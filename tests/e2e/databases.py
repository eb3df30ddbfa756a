"""PostgreSQL and MariaDB, each with the user `covey`, whose password needs percent-encoding."""

import signal
from pathlib import Path
from urllib.parse import quote

from servers import Server, make_certificate, program

PASSWORD = "hunter2@/:%sesame"


class Postgres(Server):
    stop_signal = signal.SIGINT
    unprivileged = True
    parameter = "$1"
    type = "postgres"

    def tool(self, name):
        return program(name, *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))

    def prepare(self):
        self.url = f"postgresql://covey:{quote(PASSWORD, '')}@127.0.0.1:{self.port}/postgres"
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

    def sql(self, text):
        return self.run(
            *(self.tool("psql"), "-h", self.folder, "-p", str(self.port), "-U", "covey"),
            *("-XqAt", "-v", "ON_ERROR_STOP=1", "postgres"),
            input=text,
        ).strip()

    def reset(self):
        self.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")

    def slow_query(self, seconds):
        return f"SELECT $1::text FROM pg_sleep({seconds})"

    def sleepers(self):
        return int(self.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))


class MariaDB(Server):
    unprivileged = True
    parameter = "?"
    type = "mysql"
    _SMALL = ("--no-defaults", "--innodb-log-file-size=4M", "--innodb-buffer-pool-size=16M")

    def prepare(self):
        self.url = f"mysql://covey:{quote(PASSWORD, '')}@127.0.0.1:{self.port}/shop"
        self.socket = self.folder / "socket"
        self.certificate, self._key = make_certificate(self.folder)
        self.run(
            *(program("mariadb-install-db"), *self._SMALL, f"--datadir={self.folder}/data"),
            *("--skip-test-db", "--auth-root-authentication-method=normal"),
        )
        self.start()
        self.run(*self._client(), input=f"""
            CREATE DATABASE shop; CREATE USER covey IDENTIFIED BY '{PASSWORD}';
            GRANT ALL ON shop.* TO covey""")  # fmt: skip

    def command(self):
        return [
            *(program("mariadbd"), *self._SMALL, f"--datadir={self.folder}/data"),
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

    def reset(self):
        self.sql("DROP DATABASE shop; CREATE DATABASE shop")

    def slow_query(self, seconds):
        return f"SELECT concat(?, left(sleep({seconds}), 0))"

    def sleepers(self):
        query = "SELECT count(*) FROM information_schema.processlist WHERE state = 'User sleep'"
        return int(self.sql(query))
