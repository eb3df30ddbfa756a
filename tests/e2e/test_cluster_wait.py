"""`covey cluster --wait`, as a deploy script uses it."""

import json
import subprocess
import threading

import msgpack
import pytest
import zmq
from helpers import GROUP, TIMEOUT, wait_for_state

from covey.testing import Port, wait_until


@pytest.fixture
def launch(binary, cleanup):
    """launch(endpoints, *flags) starts `covey cluster`."""

    def launch_command(endpoints, *flags):
        command = [binary, "cluster", "--endpoint", ",".join(endpoints), *flags]
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True)
        cleanup.callback(cleanup.enter_context(process).kill)
        return process

    return launch_command


@pytest.fixture
def run(launch):
    return lambda endpoints, *flags, code=0: finish(launch(endpoints, *flags), code)


def finish(process, code=0):
    output, errors = process.communicate(timeout=2 * TIMEOUT)
    assert process.returncode == code, errors
    return output, errors


class StandIn:
    """Answers `cluster` with `view`, which has the fields of release 0.1.0."""

    def __init__(self, name, cleanup):
        self.name, self.asked = name, 0
        self.view = {"node": name, "ring_points": 1024, "settled": True, "nodes": []}
        self._context = zmq.Context()
        socket = self._context.socket(zmq.ROUTER)
        self.endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        self._thread = threading.Thread(target=self._serve, args=[socket])
        self._thread.start()
        cleanup.callback(self.stop)

    def lists(self, **endpoints):
        plain = {"weight": 1, "up": True, "state": "up", "share": 0.5, "agrees": True}
        self.view["nodes"] = [{"name": n, "endpoint": e} | plain for n, e in endpoints.items()]

    def stop(self):
        self._context.term()
        self._thread.join()

    def _serve(self, socket):
        try:
            while True:
                *envelope, request = socket.recv_multipart()
                reply = [msgpack.unpackb(request)[0], "ok", self.view]
                socket.send_multipart([*envelope, msgpack.packb(reply)])
                self.asked += 1
        except zmq.ContextTerminated:
            socket.close(0)


@pytest.fixture
def pair(cleanup):
    a, b = StandIn("a", cleanup), StandIn("b", cleanup)
    for each in a, b:
        each.lists(a=a.endpoint, b=b.endpoint)
    return a, b


def test_a_rolling_restart_keeps_every_entry(start, origin, launch):
    cluster = start()
    cluster["a"].client.get_many(GROUP, range(300))

    for node, asked in zip(cluster, "aac", strict=True):
        node.stop()
        waiting = launch([cluster[asked].endpoint], "--wait")
        node.launch()
        assert finish(waiting)[0].endswith("The cluster is settled.\n")

    assert len(cluster["a"].client.get_many(GROUP, range(300))) == origin.loads() == 300


def test_a_member_that_is_down_is_named(start, run):
    cluster = start(2)
    at = [cluster["a"].endpoint]
    assert run(at)[0].endswith("2 of 2 up, as node a sees it. The cluster is settled.\n")
    cluster["b"].kill()
    wait_for_state(cluster["a"], "b", "down")
    cluster.settle()

    assert run(at)[0].endswith("1 of 2 up, as node a sees it.\n")
    output, errors = run(at, "--wait", "200ms", "--json", f"--timeout={TIMEOUT}s", code=3)
    headline, obstacle = "the cluster has not settled within 200ms", "node b is down, as node a"
    assert errors == f"covey: {headline}:\ncovey:   {obstacle} sees it\n"
    assert json.loads(output) == {"status": "timeout", "message": f"{headline}: {obstacle} sees it"}


@pytest.mark.parametrize(
    ("change", "obstacle"),
    [
        (lambda view: view.update(settled=False), "node b is still meeting its peers"),
        (lambda view: view["nodes"][0].update(up=False, state="returning"), "a is returning, as"),
        (lambda view: view["nodes"][0].update(agrees=False), "a is on a different member list"),
        (lambda view: view["nodes"][1].update(weight=0), "b is running, but not in the member"),
        (lambda view: view["nodes"].pop(0), "nodes a and b list different members"),
    ],
)
def test_the_view_of_a_node_that_was_not_given_counts(pair, run, change, obstacle):
    a, b = pair
    change(b.view)

    assert obstacle in run([a.endpoint], "--wait=1ms", f"--timeout={TIMEOUT}s", code=3)[1]


def test_every_given_endpoint_must_answer(pair, run, cleanup):
    unlisted = cleanup.enter_context(Port()).endpoint

    errors = run([pair[0].endpoint, unlisted], "--wait", "1ms", code=3)[1]

    assert f"{unlisted} cannot be asked" in errors


def test_members_that_are_out_of_reach_are_judged_by_the_others(pair, run, cleanup):
    a, b = pair
    a.lists(a=a.endpoint, c=cleanup.enter_context(Port()).endpoint, d=b.endpoint)

    output, errors = run([a.endpoint], "--wait", "1h", f"--timeout={TIMEOUT}s")

    assert output.endswith("The cluster is settled.\n")
    assert "could not ask c, d," in errors
    assert a.asked > 1


def test_a_member_that_falls_silent_is_waited_for(pair, launch):
    a, b = pair
    b.view["settled"] = False
    waiting = launch([a.endpoint], "--wait", "1s")
    wait_until(lambda: b.asked, "b to be asked")

    b.stop()

    assert finish(waiting, code=3)


def test_groups_that_differ_are_shown_and_not_waited_for(pair, run):
    a, _ = pair
    a.view["nodes"][1]["missing_groups"] = ["users", "prices"]

    output, _ = run([a.endpoint], "--wait")

    assert output.endswith("The cluster is settled.\nGroups differ: b lacks users, prices.\n")


@pytest.mark.parametrize("flags", [["--wait", "5"], ["--wait", "soon"], ["--wait=soon"]])
def test_a_bad_time_is_a_mistake(pair, run, flags):
    assert flags[-1].removeprefix("--wait=") in run([pair[0].endpoint], *flags, code=2)[1]
