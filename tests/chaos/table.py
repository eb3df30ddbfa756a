"""A PostgreSQL table as one group's source. The nodes hear of its changes only by NOTIFY."""

import psycopg

from .history import NOTIFY, UNKNOWN_NODE, History, Key, Request, Write
from .source import Source


class Table:
    def __init__(self, url: str, keys: list[Key], source: Source, history: History) -> None:
        self._url = url
        self._source = source
        self._history = history
        self._database = psycopg.connect(url, autocommit=True)
        self._database.execute("CREATE TABLE things (name text PRIMARY KEY, value bytea)")
        for key in keys:
            row = key.name.decode(), source.compute(key)
            self._database.execute("INSERT INTO things VALUES (%s, %s)", row)

    def close(self) -> None:
        self._database.close()

    def settings(self) -> dict[str, object]:
        query = "SELECT value FROM things WHERE name = $1"
        return {"type": "postgres", "url": self._url, "query": query, "notify": "changed"}

    def update(self, key: Key) -> None:
        request = Request(UNKNOWN_NODE, NOTIFY, self._history.now(), timeout=0)
        write = Write(request, {key: self._source.commit(key, present=True)})
        self._database.execute(
            "UPDATE things SET value = %s WHERE name = %s RETURNING pg_notify('changed', name)",
            (self._source.compute(key), key.name.decode()),
        )
        request.end, request.status = self._history.now(), "ok"
        self._history.writes.append(write)
