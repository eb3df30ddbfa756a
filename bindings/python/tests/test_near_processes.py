"""A near cache through forks, signals, exits and gevent. Each holder is a process of its own."""

import contextlib
import os
import signal

import pytest
from computations import python
from helpers import TIMEOUT

from covey.testing import Cluster

pytestmark = pytest.mark.unsanitized

PRELUDE = """
import gc, os, signal, sys, threading, time, warnings, covey
warnings.simplefilter("ignore", DeprecationWarning)
covey._near_cache.FIRST_LEASE_WAIT = covey._near_cache.END_TIMEOUT = 60
covey._lease_transport.END_TIMEOUT = 60
cache = covey.Client(sys.argv[1], near_cache="1MiB", timeout=60)

def hold(key="key"):
    hits = cache.near_stats()["hits"]
    while cache.near_stats()["hits"] == hits:
        value = cache.get("near", key)
    return value
"""
PATCH = "from gevent import monkey; monkey.patch_all()\n"


@pytest.fixture(scope="module")
def cluster():
    with Cluster({"near": {"near_lease": "2s"}}, 1, settings={"workers": 1}) as running:
        yield running


@pytest.fixture
def node(cluster):
    cluster["a"].client.set("near", "key", "old")
    return cluster["a"]


def counter(node, name):
    return node.client.stats()["counters"][name]


@contextlib.contextmanager
def no_lease_runs_out(node):
    before = counter(node, "near_lapses")
    yield
    assert counter(node, "near_lapses") == before


def holder(node, script, before=""):
    return python("-c", before + PRELUDE + script, node.endpoint)


def run(node, script, before=""):
    with holder(node, script, before) as process:
        assert process.wait(TIMEOUT) == 0


def tell(process):
    """Lets it go on from `input`, and returns its next line."""
    print(file=process.stdin, flush=True)
    return process.stdout.readline().strip()


WAYS_TO_WAIT = {
    "idle": "input()",
    "computing": "while not cache.near_stats()['recalls']: sum(range(10_000))",
    "hitting": "while cache.get('near', 'key') == b'old': pass",
}


@pytest.mark.parametrize("before", ["", PATCH], ids=["threads", "gevent"])
@pytest.mark.parametrize("way", WAYS_TO_WAIT)
def test_a_recall_is_confirmed_whatever_the_application_does(node, way, before):
    wait = WAYS_TO_WAIT[way] + ("" if way == "idle" else "\ninput()")
    script = f"print(hold())\n{wait}\nprint(cache.get('near', 'key'))"
    with holder(node, script, before) as process, no_lease_runs_out(node):
        assert process.stdout.readline() == "b'old'\n"
        node.client.set("near", "key", "new")
        assert tell(process) == "b'new'"
        process.wait(TIMEOUT)


def test_a_greenlet_that_polls_a_key_lets_its_writer_run(node):
    script = """
import gevent
hold()
gevent.spawn(cache.set, "near", "key", "new")
assert any(cache.get("near", "key") == b"new" for _ in range(10**7))
"""
    run(node, script, PATCH)


def test_a_frozen_holder_delays_one_write_and_then_serves_nothing_old(node):
    node.client.set("near", "other", "old")
    script = """
print(hold(), hold("other"))
covey._lease_dispatcher.LeaseDispatcher.reply_received = lambda *_: None  # it hears nothing more
print("deaf")
input()
print(cache.get("near", "key"), cache.get("near", "other"))
"""
    with holder(node, script) as process:
        assert [process.stdout.readline() for _ in range(2)] == ["b'old' b'old'\n", "deaf\n"]
        process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WNOWAIT)
        lapsed = counter(node, "near_lapses")

        node.client.set("near", "key", "new")
        assert counter(node, "near_lapses") == lapsed + 1
        with no_lease_runs_out(node):
            node.client.set("near", "other", "new")

        process.send_signal(signal.SIGCONT)
        assert tell(process) == "b'new' b'new'"


ENDINGS = {
    "close": "hold(); cache.close(); os._exit(0)",
    "collection": "hold(); del cache; gc.collect(); os._exit(0)",
    "exit": "hold()",
    "asyncio": """
import asyncio
async def main():
    async with covey.AsyncClient(sys.argv[1], near_cache="1MiB", timeout=60) as cache:
        while not cache.near_stats()["hits"]:
            await cache.get("near", "key")
    os._exit(0)
asyncio.run(main())
""",
    "multiprocessing": """
import multiprocessing
multiprocessing.get_context("fork").Process(target=hold).start()
""",
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_lease_is_given_back(node, ending):
    with no_lease_runs_out(node):
        run(node, ENDINGS[ending])
        node.client.set("near", "key", "new")


@pytest.mark.parametrize("wipes", [True, False])
def test_a_child_has_a_near_cache_of_its_own(node, wipes):
    script = f"""
covey._near_cache._CHECK_INTERVAL = 60
if not {wipes}:
    covey._near_cache.cell_wiped_on_fork = lambda: None
hold()
written, write_end = os.pipe()
if not (child := os.fork()):
    os.read(written, 1)
    is_right = cache.get("near", "key") == b"new" and hold() == b"new"
    is_right = is_right and cache.near_stats()["hits"] == 1
    cache.close()
    os._exit(not is_right)
cache.set("near", "key", "new")
hold()
os.write(write_end, b"!")
assert os.waitpid(child, 0)[1] == 0
hits = cache.near_stats()["hits"]
assert cache.get("near", "key") == b"new" and cache.near_stats()["hits"] == hits + 1
"""
    run(node, script)


def test_a_childs_exit_leaves_its_parent_the_lease(node):
    script = """
hold()
if not (child := os.fork()):
    sys.exit()
os.waitpid(child, 0)
print(cache.near_stats()["entries"])
input()
print(cache.get("near", "key"))
"""
    with holder(node, script) as process:
        assert process.stdout.readline() == "1\n"
        node.client.set("near", "key", "new")
        assert tell(process) == "b'new'"
        process.wait(TIMEOUT)


def test_interrupts_and_handlers_at_any_moment(node):
    script = """
import random
cache = covey.Client(sys.argv[1], near_cache=5000, timeout=60)
cache.set_many("near", dict.fromkeys(range(20), 0))
hold()

def handle(*_):
    cache.set("near", round % 20, round)
    assert cache.get("near", round % 20) == b"%d" % round
    raise KeyboardInterrupt

signal.signal(signal.SIGALRM, handle)
for round in range(300):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, 5e-4))
        while True:
            cache.get("near", round % 20)
            cache.get_many("near", range(20))
    except KeyboardInterrupt:
        assert cache.get("near", round % 20) == b"%d" % round
assert hold() == b"old"
"""
    run(node, script)
