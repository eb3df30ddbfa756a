"""Signals, forks, exits and gevent. Each script runs in a process of its own."""

import os
import subprocess
import sys

import pytest
from helpers import GROUP, TIMEOUT, Origin

from covey.testing import Cluster

pytestmark = pytest.mark.unsanitized

PRELUDE = """
import os, signal, sys, threading, time, covey
cache = covey.Client(os.environ["NODES"], timeout=30)

def check(key):
    assert cache.get("things", key) == f"value of {key}".encode()
"""


@pytest.fixture(scope="module")
def run():
    """run(script) checks that it exits with 0 and says nothing. The group "stuck" never loads."""
    with Origin() as origin, Origin(["stuck"]) as stuck:
        stuck.hold()
        groups = {GROUP: {"source": origin.source()}, "stuck": {"source": stuck.source()}}
        with Cluster(groups, settings={"workers": 1}) as cluster:

            def run_script(script, before=""):
                done = subprocess.run(
                    [
                        sys.executable,
                        "-Wignore::DeprecationWarning",
                        "-c",
                        before + PRELUDE + script,
                    ],
                    env=os.environ | {"NODES": ",".join(cluster.endpoints)},
                    capture_output=True,
                    text=True,
                    timeout=TIMEOUT,
                    check=False,
                )
                assert (done.returncode, done.stderr) == (0, "")
                return done.stdout

            yield run_script
            stuck.release()


def test_an_interrupt_at_any_moment_leaves_the_client_working(run):
    run("""
import random
signal.signal(signal.SIGALRM, signal.default_int_handler)
for round in range(1000):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, 5e-4))
        while True:
            check(round % 50)
            cache.get_many("things", range(5))
    except KeyboardInterrupt:
        check("after")
""")


def test_a_signal_handler_may_use_the_client(run):
    run("""
handled = []
signal.signal(signal.SIGALRM, lambda *_: handled.append(check("handler")))
for round in range(30):
    signal.setitimer(signal.ITIMER_REAL, 0.001)
    while len(handled) == round:
        check("main")
""")


def test_a_finalizer_may_use_the_client_during_the_exit(run):
    script = """
class Last:
    def __del__(self, get=cache.get, write=os.write):
        write(1, get("things", "last"))
last = Last()
check("first")
"""
    assert run(script) == "value of last"


def test_forty_threads_on_three_nodes_hold_few_descriptors(run):
    script = """
from concurrent.futures import ThreadPoolExecutor
before = len(os.listdir("/proc/self/fd"))
with ThreadPoolExecutor(40) as threads:
    list(threads.map(check, range(1000)))
print(len(os.listdir("/proc/self/fd")) - before)
"""
    assert int(run(script)) <= 60


def test_a_fork_while_other_threads_are_in_calls(run):
    run("""
def hammer():
    while True:
        check("parent")

for round in range(20):
    if round % 10 == 0:  # one thread holds the lock most of the time; two go through the queue
        threading.Thread(target=hammer, daemon=True).start()
    if not (child := os.fork()):
        check("child")
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
""")


PATCH = "from gevent import monkey; monkey.patch_all()\n"
GREENLETS = """
import gevent
stuck = [gevent.spawn(cache.get, "stuck", number) for number in range(10)]
gevent.sleep(0)
check("beside ten slow loads")
with gevent.Timeout(0.01, False):
    cache.get("stuck", "interrupted")
assert not any(greenlet.dead for greenlet in stuck)
gevent.killall(stuck)
gevent.joinall([gevent.spawn(check, number) for number in range(200)], raise_error=True)
"""


def test_gevent_patched_before_the_import(run):
    run(GREENLETS, before=PATCH)


def test_gevent_patched_after_the_client_was_used(run):
    run('check("before")\n' + PATCH + GREENLETS)


def test_a_name_lookup_and_a_handshake_diagnosis_do_not_block_the_hub(run):
    """The name server and the server below are greenlets, so they answer only if the hub runs."""
    slow_names = """
import socket, _thread
answer, real_lookup = _thread.allocate_lock(), socket.getaddrinfo
answer.acquire()
def slow_lookup(*arguments, **options):
    with answer:
        return real_lookup(*arguments, **options)
socket.getaddrinfo = slow_lookup
import covey
"""
    script = """
import gevent, gevent.server
def demand_keys(connection, _):
    if connection.recv(64).endswith(b"\\x7f\\x03"):  # libzmq sends the version later
        connection.sendall(bytes(12) + b"CURVE".ljust(20, b"\\0"))
server = gevent.server.StreamServer(("127.0.0.1", 0), demand_keys)
server.start()
gevent.spawn_later(0.05, answer.release)
try:
    covey.Client(f"localhost:{server.server_port}", timeout=30).ping()
except covey.DeniedError as error:
    print(error)
"""
    assert "needs key=" in run(script, before=slow_names + PATCH)
