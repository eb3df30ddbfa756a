"""`covey bench` counts what the node counts. Nothing here judges a speed."""

import json
import os
import signal
import struct
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import GROUP, wait_for_counter
from scenarios import exact_lru_misses
from whole_job import Reader

BENCH = Path(__file__).parents[1] / "bench"


@pytest.fixture
def plain(make_cluster):
    def start(**group):
        cluster = make_cluster({GROUP: group}, 1)
        cluster.start()
        return cluster["a"]

    return start


@pytest.fixture
def bench(binary):
    def run(node, flags, code=0, trace=b"", group=GROUP):
        command = [binary, "bench", group, "--endpoint", node.endpoint, "--timeout", "60s"]
        done = subprocess.run(
            command + flags.split(), input=trace, capture_output=True, check=False
        )
        assert done.returncode == code, done.stderr
        return (
            json.loads(done.stdout) if "--json" in flags else (done.stdout + done.stderr).decode()
        )

    return run


def test_a_mix_of_batches_and_writes(plain, bench):
    node = plain()
    flags = "--fill --keys 500 --batch 7 --depth 3 --writes 25% --value-size 1KiB --duration 300ms"
    report = bench(node, f"{flags} --json")
    assert (report["not_found"], report["failed"]) == (0, 0)
    assert report["found"] == node.counter(GROUP, "hits") > 0
    assert report["sets"] == node.counter(GROUP, "sets") - 500 > 0
    assert report["requests"] == report["found"] // 7 + report["sets"]
    assert list(report["latency_us"].values()) == sorted(report["latency_us"].values())
    assert len(node.client.get(GROUP, "k000000000000499")) == 1024


def test_it_writes_nothing_unasked_and_shows_progress(plain, bench):
    node = plain()
    printed = bench(node, "--duration 1100ms")
    for part in ("running: ", "Throughput", "(100.00%)", "p99.9", "--fill sets them first"):
        assert part in printed
    assert node.counter(GROUP, "entries") == 0


def test_zipf_favours_the_first_keys(plain, bench):
    node = plain()
    node.client.set(GROUP, "k000000000000000", "the only one")
    found = asked = 0
    while asked < 20_000:
        report = bench(node, "--keys 100 --zipf 1 --batch 500 --duration 100ms --json")
        found, asked = found + report["found"], asked + report["found"] + report["not_found"]
    assert found / asked == pytest.approx(1 / sum(1 / rank for rank in range(1, 101)), abs=0.02)


@pytest.mark.parametrize("form", ["text", "binary"])
def test_a_trace_misses_as_exact_lru_would(plain, bench, form):
    keys = [number**2 % 1009 % (50 + number % 300) for number in range(3000)]
    trace = struct.pack(f">{len(keys)}I", *keys)
    if form == "text":
        trace = "".join(f"{key}\r\n" for key in keys).encode()
    flags = "--trace - --fill --connections 1 --json" + " --binary" * (form == "binary")
    report = bench(plain(max_entries=100), flags, trace=trace)
    assert report["found"] + report["not_found"] == len(keys)
    assert report["not_found"] == report["sets"]
    assert report["not_found"] == pytest.approx(exact_lru_misses(keys, 100), abs=len(keys) / 50)


def test_failures_are_counted_and_explained(start, origin, bench):
    origin.default = ValueError("the table is gone")
    printed = bench(start(1)["a"], "--trace - --batch 2", code=3, trace=b"a\nb\nc")
    assert "3 failed" in printed
    assert "the table is gone" in printed


def test_an_interrupt_still_gives_the_report(plain, binary):
    node = plain()
    command = [binary, "bench", GROUP, "--endpoint", node.endpoint, "--duration", "1h", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        wait_for_counter(node, "gets", 100)
        process.send_signal(signal.SIGINT)
        assert json.load(process.stdout)["not_found"] == node.counter(GROUP, "gets")


def test_mistakes_are_named(plain, bench):
    node = plain()
    for flags in ("--depth 0", "--zipf x", "--writes 5", "--value-size 1TB", "--binary"):
        assert flags.split()[0] in bench(node, flags, code=2)
    assert "cannot open" in bench(node, "--trace /absent", code=2)
    assert "--binary" in bench(node, "--trace -", code=2, trace=b"\0\0\0\1")
    assert "middle of a" in bench(node, "--trace - --binary", code=2, trace=b"\0\0\0\1\0")
    assert "no group" in bench(node, "", code=3, group="absent")
    node.stop()
    assert "nothing listening" in bench(node, "", code=3)


def quick_tables(*scenarios):
    """The figures of each row, by its title."""
    command = [sys.executable, BENCH / "run.py", *scenarios, "--shrink=50", "--rounds=1"]
    path = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    env = os.environ | {"PYTHONPATH": path.rstrip(os.pathsep)}
    printed = subprocess.check_output([*command, "--seconds=0.1"], env=env, text=True)
    rows = (line[2:-2].split(" | ") for line in printed.splitlines())
    return {title: [cell for cell in cells if cell] for title, *cells in rows}


@pytest.mark.unsanitized
def test_the_scenarios_that_need_no_peer_run():
    titles = "\n".join(quick_tables("budget", "pauses", "groups", "curve", "idle", "eviction"))
    for part in (
        "at the peak",
        "longest set",
        "groups",
        "with CURVE",
        "an idle cluster",
        "Zipf 0.9, 500 entries",
    ):
        assert part in titles


@pytest.mark.unsanitized
def test_each_client_runs_beside_its_peers():
    rows = quick_tables("clients")
    for title, figures in {
        "Python, near hit": 2,
        "C, near hit, two threads": 2,
        "Python `get`, no near cache": 4,
        "Python `get_many` of 100": 4,
        "Python, 100 concurrent async gets": 2,
    }.items():
        assert len(rows[title]) == figures


@pytest.mark.unsanitized
def test_the_whole_job_reads_no_old_value_from_covey():
    _, *from_covey = quick_tables("job")["Old values read"]
    assert from_covey == ["0", "0"]


def test_a_reader_of_the_whole_job_counts_old_values():
    cache = SimpleNamespace(get=lambda _: b"0000000007 and the rest")
    assert Reader(lambda: cache, invalidated=[7]).run(0.1)[1] == 0
    assert Reader(lambda: cache, invalidated=[8]).run(0.1)[1] > 0


@pytest.mark.unsanitized
def test_a_write_is_timed_beside_each_kind_of_holder():
    titles = "\n".join(quick_tables("writer"))
    for part in ("no holder", "idle", "near hits", "other Python", "frozen", " holders", "crash"):
        assert part in titles


@pytest.mark.unsanitized
def test_a_short_soak():
    report = subprocess.check_output([sys.executable, BENCH / "soak.py", "3"], text=True)
    assert len(report.splitlines()) > 12 and "peak of a" in report
