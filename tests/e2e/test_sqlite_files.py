"""SQLite files that an application writes, closes and replaces while a node reads them."""

import contextlib
import itertools
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import GROUP, TIMEOUT, Hammer, scaled, sleep_for

import covey
from covey.testing import Cluster, wait_until

QUERY = "SELECT v FROM t WHERE k = ?"
MODES = ("delete", "wal")
# Reads one row, counts to ?2, and reads a row on another page. They are equal at every commit.
SLOW_PAIR = """
    WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < CAST(?2 AS INTEGER))
    SELECT (SELECT v FROM t) || ' ' || (SELECT count(*) FROM n) || ' ' || (SELECT v FROM u)
    WHERE ?1 NOT NULL"""
ENDLESS_ON_OLD_ROWS = """WITH RECURSIVE n(i) AS (
    SELECT 0 UNION ALL SELECT i + 1 FROM n, t WHERE i < CAST(? AS INTEGER) AND v != 'new')
    SELECT count(*) FROM n"""


def connect(path):
    connection = sqlite3.connect(path, timeout=TIMEOUT, isolation_level=None)
    connection.execute("PRAGMA synchronous = OFF")
    return contextlib.closing(connection)


def execute(path, script):
    with connect(path) as connection:
        connection.executescript(script)


def create(path, mode, value):
    """Files made here have the same size and counters, so only their rows tell them apart."""
    path.parent.mkdir(exist_ok=True)
    execute(path, f"""
        PRAGMA journal_mode = {mode};
        CREATE TABLE t(k TEXT PRIMARY KEY, v); INSERT INTO t VALUES ('k', '{value}');
        CREATE TABLE u AS SELECT v FROM t""")  # fmt: skip
    return path


def crash(path, script):
    """Runs a writer that ends without closing the database."""
    code = "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.executescript(sys.argv[2])"
    subprocess.run([sys.executable, "-c", f"{code}; os._exit(0)", path, script], check=True)


def source(path, query=QUERY, **settings):
    return {"type": "sqlite", "path": str(path), "query": query, "timeout": "60s"} | settings


def fresh(node):
    node.client.flush(GROUP)
    return node.client.get(GROUP, "k")


def steady_load(node):
    """Misses on every thread. One may fail while there is no whole file to read."""
    numbers = itertools.count()

    def miss():
        with contextlib.suppress(covey.SourceError):
            node.client.get_many(GROUP, [next(numbers) for _ in range(100)])

    return Hammer(miss)


def rename_over(path, mode, value):
    create(path.with_name("next.db"), mode, value).replace(path)


def copy_over(path, mode, value):
    new = create(path.with_name("next.db"), mode, value)
    os.utime(new, ns=(path.stat().st_atime_ns, path.stat().st_mtime_ns))
    shutil.copy2(new, path)
    new.unlink()


def delete_and_create(path, mode, value):
    path.unlink()
    create(path, mode, value)


def swap(link, target):
    link.with_name("link").symlink_to(target)
    link.with_name("link").replace(link)


def swap_link_to_file(path, mode, value):
    swap(path, create(path.parent.with_name(value) / path.name, mode, value))


def swap_link_to_folder(path, mode, value):
    swap(path.parent, create(path.parent.with_name(value) / path.name, mode, value).parent)


def restore(path, mode, value):
    new = create(path.with_name("next.db"), mode, value)
    with connect(new) as backup, connect(path) as live:
        backup.backup(live)
    new.unlink()


def vacuum_into_and_move(path, mode, value):
    new = create(path.with_name("next.db"), mode, value)
    execute(new, f"VACUUM INTO '{path.with_name('compact.db')}'")
    path.with_name("compact.db").replace(path)
    new.unlink()


REPLACEMENTS = (rename_over, copy_over, delete_and_create, swap_link_to_file)
REPLACEMENTS += (swap_link_to_folder, restore, vacuum_into_and_move)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "first").mkdir()
    (tmp_path / "current").symlink_to("first")
    return tmp_path / "current" / "data.db"


@pytest.mark.parametrize("is_busy", [False, True], ids=["idle", "busy"])
def test_a_replaced_file_gives_its_rows_and_keeps_them(serve_source, path, is_busy):
    node = serve_source(source(create(path, "delete", "first"), concurrency=4))
    with steady_load(node) if is_busy else contextlib.nullcontext() as load:
        for number, (replace, old, new) in enumerate(itertools.product(REPLACEMENTS, MODES, MODES)):
            case = f"{replace.__name__} from {old} to {new}"
            rename_over(path, old, "old")
            assert fresh(node) == b"old", case
            with connect(path) as application:
                application.execute("UPDATE t SET v = 'mid'")
                assert fresh(node) == b"mid", case
            replace(path, new, f"{number:03}")
            assert fresh(node) == b"%03d" % number, case
            if load and old == "delete":
                load.wait_for_rounds(1)  # a read of the old rows may still hold its lock
            with connect(path) as application:
                assert application.execute(QUERY, "k").fetchall() == [(f"{number:03}",)], case
            assert not list(path.parent.parent.glob("*/*.db-*")), case


def test_a_copy_in_place_is_seen_when_nothing_else_tells_it_from_the_old_file(serve_source, path):
    node = serve_source(source(create(path, "delete", "000"), concurrency=1))
    for number in range(1, 20):
        copy_over(path, "delete", f"{number:03}")
        assert fresh(node) == b"%03d" % number


def test_the_application_changes_the_journal_mode_under_load(serve_source, path):
    node = serve_source(source(create(path, "wal", 0), concurrency=4))
    with steady_load(node), connect(path) as application:
        for number, mode in enumerate(MODES * 10):
            assert application.execute(f"PRAGMA journal_mode = {mode}").fetchone() == (mode,)
            application.execute("UPDATE t SET v = ?", [number])
            assert fresh(node) == b"%d" % number


@pytest.mark.parametrize("stays_open", [False, True], ids=["closing", "open"])
@pytest.mark.parametrize("mode", MODES)
def test_a_load_reads_one_commit_and_never_an_old_one(serve_source, path, mode, stays_open):
    """The readers overlap, so a writer would starve if they held the process's lock in turns."""
    node = serve_source(source(create(path, mode, 0), SLOW_PAIR, key_separator=":", concurrency=3))
    committed = 0
    numbers = itertools.count()

    def read():
        least = committed
        number = next(numbers)
        first, _, second = node.client.get(GROUP, f"{number}:{10 ** (number % 5)}").split()
        assert int(first) == int(second) >= least

    with Hammer(read, read, read) as readers, contextlib.ExitStack() as stack:
        while committed < scaled(30):
            application = stack.enter_context(connect(path))
            application.execute("PRAGMA wal_autocheckpoint = 5")
            for _ in range(2):
                application.executescript(
                    "BEGIN; UPDATE t SET v = v + 1; UPDATE u SET v = v + 1; END"
                )
                committed += 1
                readers.wait_for_rounds(committed % 3 // 2)
            if not stays_open:
                stack.close()


def test_a_load_that_is_always_overtaken_still_ends(serve_source, path):
    node = serve_source(source(create(path, "wal", 0), SLOW_PAIR, key_separator=":"))
    with Hammer(
        lambda: execute(path, "BEGIN; UPDATE t SET v = v + 1; UPDATE u SET v = v + 1; END")
    ):
        first, _, second = node.client.get(GROUP, f"k:{scaled(200_000)}", timeout=TIMEOUT).split()
    assert first == second


def remove_log_and_copy_over(path, mode, value):
    for ending in ("-wal", "-shm"):
        path.with_name(path.name + ending).unlink(missing_ok=True)
    copy_over(path, mode, value)


@pytest.mark.parametrize("replace", [None, rename_over, remove_log_and_copy_over])
def test_a_load_that_has_taken_locks_leaves_no_log_behind(serve_source, path, replace):
    node = serve_source(source(create(path, "wal", 0), ENDLESS_ON_OLD_ROWS))
    log = path.with_name("data.db-wal")
    steps = 10**15 if replace else scaled(400_000)  # the first ends only on the new file
    with ThreadPoolExecutor() as threads:
        load = threads.submit(node.client.get, GROUP, steps, timeout=TIMEOUT)
        while not load.done() and not (log.exists() and log.stat().st_size):
            execute(path, "UPDATE t SET v = v + 1")  # until the load holds the log in place
        if replace:
            node.freeze()
            replace(path, "wal", "new")
            node.thaw()
        load.result()
    assert not log.exists() or (replace and log.stat().st_size == 0)
    with connect(path) as application:
        assert (application.execute(QUERY, "k").fetchone() == ("new",)) == bool(replace)


def write_until_checkpoints_are_held_back(application):
    def is_held_back():
        application.execute("UPDATE t SET v = v + 1")
        _, frames, moved = application.execute("PRAGMA wal_checkpoint").fetchone()
        return frames > moved + 20

    wait_until(is_held_back, "a load to hold checkpoints back")


def leave_wal_mode(path, mode, value):
    execute(path, "PRAGMA journal_mode = delete")
    rename_over(path, mode, value)


@pytest.mark.parametrize("replace", [rename_over, copy_over, leave_wal_mode])
def test_a_slow_load_does_not_keep_the_log_of_a_connected_writer(serve_source, path, replace):
    node = serve_source(source(create(path, "wal", 0), ENDLESS_ON_OLD_ROWS))
    with ThreadPoolExecutor() as threads:
        load = threads.submit(node.client.get, GROUP, 10**15, timeout=TIMEOUT)
        with connect(path) as application:
            write_until_checkpoints_are_held_back(application)
        left = [each.name for each in path.parent.iterdir()]
        replace(path, "wal", "new")
        assert (left, load.result()) == (["data.db"], b"1")
    with connect(path) as application:
        assert application.execute(QUERY, "k").fetchone() == ("new",)


def test_a_slow_load_does_not_lie_in_wait_for_an_exclusive_writer(serve_source, path):
    node = serve_source(source(create(path, "wal", 0), ENDLESS_ON_OLD_ROWS))
    with ThreadPoolExecutor() as threads:
        load = threads.submit(node.client.get, GROUP, 10**15, timeout=TIMEOUT)
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as application:
            application.execute("PRAGMA locking_mode = EXCLUSIVE")  # before any read, so no -shm
            application.executescript("PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 5")
            for _ in range(100):
                application.execute("UPDATE t SET v = v + 1")
                sleep_for(0.005)
        sleep_for(0.05)
        left = [each.name for each in path.parent.iterdir()]
        rename_over(path, "wal", "new")
        assert (left, load.result()) == (["data.db"], b"1")


def test_a_slow_load_ends_under_a_connected_writer_and_lets_checkpoints_go(serve_source, path):
    node = serve_source(source(create(path, "wal", 0), SLOW_PAIR, key_separator=":"))
    with ThreadPoolExecutor() as threads, connect(path) as application:
        application.execute("PRAGMA wal_autocheckpoint = 1")
        load = threads.submit(node.client.get, GROUP, f"k:{scaled(400_000)}", timeout=TIMEOUT)
        while not load.done():
            application.executescript("BEGIN; UPDATE t SET v = v + 1; UPDATE u SET v = v + 1; END")
        first, _, second = load.result().split()
        assert first == second
        assert application.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (0, 0, 0)


def test_a_slow_load_ends_while_the_file_is_touched(serve_source, path):
    node = serve_source(source(create(path, "delete", 0), SLOW_PAIR, key_separator=":"))
    with Hammer(path.touch):
        assert node.client.get(GROUP, f"k:{scaled(400_000)}", timeout=TIMEOUT).endswith(b" 0")


def test_a_file_that_is_cut_within_a_page_is_not_read(serve_source, path):
    create(path, "delete", "x" * 3000)
    os.truncate(path, path.stat().st_size - 800)
    node = serve_source(source(path, "SELECT v FROM u WHERE ? NOT NULL"))
    with pytest.raises(covey.SourceError, match="malformed"):
        fresh(node)


def test_a_backup_may_have_the_counter_of_a_later_schema(serve_source, path):
    execute(path, "PRAGMA journal_mode = wal; CREATE TABLE t(k, secret, v)")
    backup = path.with_name("backup.db")
    with connect(path) as application:
        application.execute("INSERT INTO t VALUES ('k', 'wrong', 'right')")
        node = serve_source(source(path, concurrency=1))
        assert fresh(node) == b"right"
        application.executescript(f"VACUUM INTO '{backup}'; ALTER TABLE t DROP secret")
        assert fresh(node) == b"right"
    shutil.copy(backup, path)
    assert fresh(node) == b"right"


def test_full_text_search_sees_a_commit_while_the_next_is_under_way(serve_source, path):
    execute(path, "PRAGMA journal_mode = wal; CREATE VIRTUAL TABLE f USING fts5(v)")
    execute(path, "INSERT INTO f VALUES ('k'); CREATE TABLE big(v)")
    node = serve_source(source(path, "SELECT count(*) FROM f WHERE f MATCH ?", concurrency=1))
    assert fresh(node) == b"1"
    execute(path, "INSERT INTO f VALUES ('k')")
    with connect(path) as application:
        spill = "PRAGMA cache_size = 1; BEGIN; INSERT INTO big VALUES (zeroblob(100000))"
        application.executescript(spill)
        assert fresh(node) == b"2"


def test_a_linked_folder_may_be_renamed(serve_source, path):
    node = serve_source(source(create(path, "wal", "same"), concurrency=1, timeout="5s"))
    assert fresh(node) == b"same"
    swap(path.parent, path.parent.resolve().rename(path.parent.with_name("second")))
    assert fresh(node) == b"same"


def test_a_query_of_slow_steps_times_out(serve_source, path):
    query = """WITH RECURSIVE n(i) AS (SELECT ? UNION ALL SELECT 1 FROM n)
        SELECT max(hex(randomblob(2000 + i))) FROM n"""
    node = serve_source(source(create(path, "wal", 0), query, timeout="200ms"))
    with pytest.raises(covey.TimeoutError, match="timeout of 200ms"):
        node.client.get(GROUP, 1, timeout=TIMEOUT)


def test_a_copy_in_place_may_bring_another_schema_with_the_same_counters(serve_source, path):
    execute(path, "CREATE TABLE t(k, v, w); INSERT INTO t VALUES ('k', 'old', 'wrong')")
    node = serve_source(source(path, concurrency=1))
    assert fresh(node) == b"old"
    new = path.with_name("next.db")
    execute(new, "CREATE TABLE t(k, w, v); INSERT INTO t VALUES ('k', 'wrong', 'new')")
    shutil.copy(new, path)
    assert fresh(node) == b"new"


@pytest.mark.parametrize(
    ("query", "key", "rows"),
    [
        ("SELECT team FROM m WHERE n = $2 AND team = $1", "1:2", b"[1]"),
        ("SELECT n FROM m WHERE (?1 = '' OR n <= ?1) AND team = ?2", "0:1", b"[]"),
    ],
)
def test_each_part_goes_to_its_parameter_in_its_own_form(serve_source, path, query, key, rows):
    execute(path, "CREATE TABLE m(team int, n int); INSERT INTO m VALUES (1, 2), (2, 1)")
    node = serve_source(source(path, query, key_separator=":", rows="many"))
    assert node.client.get(GROUP, key) == rows


def test_the_log_of_a_crashed_writer_is_read_and_left_as_it_is(serve_source, path):
    node = serve_source(source(create(path, "wal", "old")))
    for value, size in (("one", 0), ("two", 20_000_000)):  # past the index's first region
        crash(path, f"""PRAGMA wal_autocheckpoint = 0; PRAGMA synchronous = OFF;
            INSERT INTO u VALUES (zeroblob({size})); UPDATE t SET v = '{value}'""")  # fmt: skip
        files = {each: each.stat().st_ctime_ns for each in path.parent.iterdir()}
        assert fresh(node) == value.encode()
        assert {each: each.stat().st_ctime_ns for each in path.parent.iterdir()} == files


def test_half_of_a_crashed_writers_transaction_is_not_served(serve_source, path):
    node = serve_source(source(create(path, "delete", "old")))
    assert fresh(node) == b"old"
    crash(path, """PRAGMA cache_size = 1; BEGIN; UPDATE t SET v = 'bad';
        INSERT INTO u VALUES (zeroblob(100000))""")  # fmt: skip
    with pytest.raises(covey.SourceError, match="a writer has crashed"):
        fresh(node)
    execute(path, "SELECT * FROM t")
    assert fresh(node) == b"old"


@pytest.fixture
def unprivileged(binary, cleanup):
    """A folder that every user can read, and a `covey` there that file modes apply to."""
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    folder.chmod(0o755)
    drop = "setpriv --reuid nobody --regid nogroup --clear-groups" if os.geteuid() == 0 else ""
    shutil.copy(binary, folder / "program")
    (folder / "covey").write_text(f'#!/bin/sh\nexec {drop} {folder}/program "$@"\n')
    (folder / "covey").chmod(0o755)
    return folder


@contextlib.contextmanager
def with_modes(folder, file_mode):
    files = list(folder.iterdir())
    for each in files:
        each.chmod(file_mode)
    folder.chmod(0o555)
    try:
        yield
    finally:
        folder.chmod(0o755)
        for each in files:
            each.chmod(0o644)


def test_a_wal_database_is_read_without_the_right_to_write(unprivileged, cleanup):
    path = create(unprivileged / "data" / "data.db", "wal", "closed")
    groups = {GROUP: {"source": source(path, concurrency=1)}}
    cluster = Cluster(groups, 1, binary=unprivileged / "covey", directory=unprivileged)
    with with_modes(path.parent, 0o444):
        node = cleanup.enter_context(cluster)["a"]
        assert fresh(node) == b"closed"
    with connect(path) as application:
        for value in ("open", "again"):
            application.execute("UPDATE t SET v = ?", [value])
            with with_modes(path.parent, 0o444):
                assert fresh(node) == value.encode()
    crash(path, "UPDATE t SET v = 'crashed'")
    with with_modes(path.parent, 0o444):
        assert fresh(node) == b"crashed"
        path.with_name("data.db-wal").chmod(0)
        with pytest.raises(covey.SourceError, match=r"data\.db-wal: Permission denied"):
            fresh(node)
        path.chmod(0)
        with pytest.raises(covey.SourceError, match=r"data\.db: Permission denied"):
            fresh(node)
