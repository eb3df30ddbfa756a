"""Four processes read rows of PostgreSQL through a cache, while a fifth updates and invalidates.

Each setup has a table, a server and processes of its own, and they take turns. Readers and writer
are the same code for all: only the cache's `get`, `warm` and `invalidate` differ.

A value begins with its row's version. Once an invalidation has returned, the writer puts the new
version in shared memory. A reader looks there before each read, so a lower version is an old value.
"""

import contextlib
import itertools
import random
import statistics
import time
from functools import partial

import psycopg
import redis
from contenders import Covey, Redis
from databases import Postgres
from measure import KEYS, MIB, NEAR_LEASE, Row, keep_copies, percentile
from workers import Worker, call_all, shared_integers

import covey

READERS = 4
WRITES_A_SECOND = 100
ZIPF = 0.99
VERSION_DIGITS = 10
VALUE = f"lpad(version::text, {VERSION_DIGITS}, '0') || body"  # 100 bytes
BATCH = 1000  # of the first pass, which is not measured


class CountingPostgres(Postgres):
    def command(self):
        counting = "-c", "shared_preload_libraries=pg_stat_statements"
        return [*super().command(), *counting, "-c", "log_statement=none"]

    def make_table(self, name, rows):
        self.sql(f"""CREATE EXTENSION IF NOT EXISTS pg_stat_statements;
            CREATE TABLE {name} (id integer PRIMARY KEY, version integer, body text);
            INSERT INTO {name} SELECT id, 0, repeat('v', 90) FROM generate_series(0, {rows - 1}) id;
            ANALYZE {name}""")

    def count_reads(self):
        """The queries for values so far, whoever sent them."""
        query = "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements WHERE query ~ 'lpad[(]'"
        return int(self.sql(query))


class ReadThrough:
    def __init__(self, endpoints, near_cache):
        self._client = covey.Client(endpoints, near_cache=near_cache, timeout=60)
        group = self._client.group("bench")
        self.get, self.warm, self.invalidate = group.get, group.get_many, group.delete


class CacheAside:
    def __init__(self, port, url, table):
        self._redis = redis.Redis("127.0.0.1", port)
        self._database = psycopg.connect(url, autocommit=True)
        self._query = f"SELECT {VALUE} FROM {table} WHERE id = %s"
        self._batch_query = f"SELECT id, {VALUE} FROM {table} WHERE id = ANY(%s)"
        self.invalidate = self._redis.delete

    def get(self, key):
        value = self._redis.get(key)
        if value is None:
            value = self._database.execute(self._query, [int(key)]).fetchone()[0].encode()
            self._redis.set(key, value)
        return value

    def warm(self, keys):
        values = zip(keys, self._redis.mget(keys), strict=True)
        if missing := [int(key) for key, value in values if value is None]:
            self._redis.mset(dict(self._database.execute(self._batch_query, [missing]).fetchall()))


def zipf_draws(rows, count):
    weights = [rank**-ZIPF for rank in range(1, rows + 1)]
    return random.Random().choices(range(rows), weights, k=count)


class Reader:
    def __init__(self, open_cache, invalidated):
        self._cache, self._invalidated = open_cache(), invalidated
        self._keys = list(map(str, range(len(invalidated))))
        self._draws = itertools.cycle(zipf_draws(len(invalidated), 10 * len(invalidated)))

    def warm(self):
        for at in reversed(range(0, len(self._keys), BATCH)):
            self._cache.warm(self._keys[at : at + BATCH])

    def run(self, seconds):
        """Returns its reads a second, and how many gave old values."""
        get, keys, invalidated = self._cache.get, self._keys, self._invalidated
        began, reads, old = time.monotonic(), 0, 0
        while not reads or time.monotonic() - began < seconds:
            for row in itertools.islice(self._draws, 100):
                least = invalidated[row]
                if int(get(keys[row])[:VERSION_DIGITS]) < least:
                    old += 1
            reads += 100
        return reads / (time.monotonic() - began), old


class Writer:
    """It picks rows as the readers do, so the most read are also the most written."""

    def __init__(self, open_cache, invalidated, url, table):
        self._cache, self._invalidated = open_cache(), invalidated
        self._database = psycopg.connect(url, autocommit=True)
        self._update = f"UPDATE {table} SET version = version + 1 WHERE id = %s RETURNING version"
        self._draws = itertools.cycle(zipf_draws(len(invalidated), len(invalidated)))

    def warm(self):
        self._cache.invalidate("0")  # a node that has just started holds writes for one lease

    def run(self, seconds):
        """Returns how long each write took, from before its UPDATE to after its invalidation."""
        began, latencies = time.monotonic(), []
        for number in range(max(1, round(seconds * WRITES_A_SECOND))):
            time.sleep(max(0, began + number / WRITES_A_SECOND - time.monotonic()))
            row, start = next(self._draws), time.monotonic()
            if latencies and start > began + seconds:
                break
            (version,) = self._database.execute(self._update, [row]).fetchone()
            self._cache.invalidate(str(row))
            self._invalidated[row] = version
            latencies.append(time.monotonic() - start)
        return latencies


class Setup(contextlib.ExitStack):
    """The five processes of one way of caching, and what they have measured."""

    def start(self, open_cache, database, table, rows):
        self._database, self._turns = database, []
        invalidated = shared_integers(rows)
        readers = [Reader, open_cache, invalidated]
        self._workers = [self.enter_context(Worker(*readers)) for _ in range(READERS)]
        self._workers.append(self.enter_context(Worker(Writer, *readers[1:], database.url, table)))

    def warm(self, seconds):
        """Each reader reads every row, and then all do the job for a while."""
        call_all(self._workers, "warm")
        call_all(self._workers, "run", seconds)

    def take_turn(self, seconds):
        before = self._database.count_reads()
        *readers, latencies = call_all(self._workers, "run", seconds)
        rate, old = map(sum, zip(*readers, strict=True))
        self._turns.append((rate, old, self._database.count_reads() - before, latencies))

    def figures(self, seconds):
        rates, old, queries, each_latencies = zip(*self._turns, strict=True)
        latencies, total = list(itertools.chain(*each_latencies)), seconds * len(rates)
        return {
            "Thousands of reads a second": statistics.median(rates) / 1000,
            "Database queries a second": sum(queries) / total,
            "Database queries for each 100 writes": 100 * sum(queries) / len(latencies),
            "Old values read": sum(old),
            "Writes a second": len(latencies) / total,
            "Write, median ms": 1000 * statistics.median(latencies),
            "Write, p99 ms": 1000 * percentile(latencies, 0.99),
        }


def size_of_a_copy(node, key):
    with covey.Client(node.endpoints, near_cache=MIB) as client:
        keep_copies(client, "bench", [[key]])
        return client.near_stats()["bytes"]


def start_covey(setup, database, table, rows, share):
    """`share` is how many times the rows would fit in each reader's near cache."""
    source = database.source(f"SELECT {VALUE} FROM {table} WHERE id = ?")
    node = setup.enter_context(Covey(source=source, near_lease=NEAR_LEASE))
    size = int(share * rows * size_of_a_copy(node, str(rows - 1)))
    setup.start(partial(ReadThrough, node.endpoints, size), database, table, rows)


def start_redis(setup, database, table, rows):
    port = setup.enter_context(Redis()).ports[0]
    setup.start(partial(CacheAside, port, database.url, table), database, table, rows)


def job(plan):
    starts = {
        "Redis, cache-aside": start_redis,
        "Covey, all rows fit": partial(start_covey, share=2),
        "Covey, a tenth fit": partial(start_covey, share=0.1),
    }
    rows = plan.scaled(KEYS)
    with CountingPostgres() as database, contextlib.ExitStack() as stack:
        setups = {name: stack.enter_context(Setup()) for name in starts}
        for number, (name, start) in enumerate(starts.items()):
            database.make_table(f"rows_{number}", rows)
            start(setups[name], database, f"rows_{number}", rows)
        for setup in setups.values():
            setup.warm(plan.seconds)
        for _, setup in itertools.product(range(plan.rounds), setups.values()):
            setup.take_turn(plan.seconds)
    for name, setup in setups.items():
        yield Row("job", name, setup.figures(plan.seconds))


SCENARIOS = (job,)
