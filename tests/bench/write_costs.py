"""What near caches cost a writer: the time of a delete on three nodes, by who holds its key."""

import contextlib
import itertools
import os
import resource
import signal
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import zmq
from contenders import BUILD
from measure import MIB, NEAR_LEASE, Row, keep_copies, percentile
from workers import Worker, shared_integers

import covey
from covey.testing import Cluster

GROUP = "bench"
LASTING_KEY = "never deleted"
VALUE = b"v" * 100
DELETES = 100  # in each round, where one takes no lease's time
PAUSE = 0.002  # between them, in which a holder gets back to its work
CROWD = 1000


class Holder:
    """An application with a near cache. It works for as long as `busy[0]` is set."""

    def __init__(self, endpoints, busy):
        self._client, self._busy = covey.Client(endpoints, near_cache=MIB), busy
        self.close = self._client.close

    def keep(self, keys):
        keep_copies(self._client, GROUP, [keys])

    def idle(self):
        pass

    def hit(self):
        while self._busy[0]:
            self._client.get(GROUP, LASTING_KEY)

    def compute(self):
        while self._busy[0]:
            sum(number * number for number in range(100))


class Crowd:
    """Many holders in one process, each with a connection and a lease of its own."""

    def __init__(self, endpoint, count, busy):
        self._context, self._poller, self._busy = zmq.Context(), zmq.Poller(), busy
        self._context.max_sockets = count
        self._leases = {self._context.socket(zmq.DEALER): None for _ in range(count)}
        for socket in self._leases:
            socket.connect(endpoint)
            self._poller.register(socket, zmq.POLLIN)

    def keep(self, key):
        """With new leases, so that none needs renewing."""
        self.close()
        results = self._ask_all(lambda _: ["lease", None, 0])
        self._leases = {socket: result.get("lease") for socket, result in results.items()}
        self._ask_all(lambda lease: ["get", GROUP, key, {"lease": lease}])

    def confirm(self):
        while self._busy[0]:
            for socket, _ in self._poller.poll(10):
                _, status, recall, *_ = msgpack.unpackb(socket.recv())
                if status == "recall":
                    socket.send(msgpack.packb([0, "lease", recall["lease"], recall["serial"]]))

    def close(self):
        if any(self._leases.values()):
            self._ask_all(lambda lease: ["end_lease", lease])

    def _ask_all(self, request):
        def result(socket):
            replies = map(msgpack.unpackb, iter(socket.recv, None))
            return next(reply[2] for reply in replies if reply[0] == 1)

        for socket, lease in self._leases.items():
            socket.send(msgpack.packb([1, *request(lease)]))
        return {socket: result(socket) for socket in self._leases}


class Scene:
    def __init__(self, cluster):
        self.cluster, self.busy = cluster, shared_integers(1)
        self._client = cluster.client()
        self._keys = {node.name: cluster.keys_of(node.name) for node in cluster}
        self._client.set(GROUP, LASTING_KEY, VALUE)
        self.new_keys("abc")  # each node holds its first write for a lease

    def new_keys(self, owners):
        keys = [next(self._keys[owner]) for owner in owners]
        self._client.set_many(GROUP, dict.fromkeys(keys, VALUE))
        return keys

    def delete(self, key):
        time.sleep(PAUSE)
        began = time.perf_counter()
        self._client.delete(GROUP, key)
        return time.perf_counter() - began

    @contextlib.contextmanager
    def holder(self, keys):
        with Worker(Holder, self.cluster.endpoints, self.busy) as worker:
            worker.call("keep", keys)
            yield worker
            worker.call("close")

    @contextlib.contextmanager
    def working(self, worker, method):
        self.busy[0] = True
        worker.begin(method)
        yield
        self.busy[0] = False
        worker.result()

    def recalls(self):
        return self.cluster.counter(GROUP, "near_recalls")


def row(title, times):
    figures = {"median": statistics.median(times), "p99": percentile(times, 0.99)}
    return Row("writer", title, {name: 1000 * seconds for name, seconds in figures.items()})


def with_one_holder(plan, scene):
    def owners():
        return itertools.islice(itertools.cycle("abc"), plan.rounds * plan.scaled(DELETES))

    yield row("no holder", list(map(scene.delete, scene.new_keys(owners()))))
    for method, title in [
        ("idle", "an idle holder"),
        ("hit", "a holder that is busy with near hits"),
        ("compute", "a holder that is busy with other Python code"),
    ]:
        keys = scene.new_keys(owners())
        with scene.holder([*keys, LASTING_KEY]) as worker, scene.working(worker, method):
            times = list(map(scene.delete, keys))
        yield row(title, times)


def with_a_frozen_holder(plan, scene):
    pairs = []
    for _ in range(plan.rounds):
        keys = scene.new_keys("aa")
        with scene.holder(keys) as worker:
            os.kill(worker.process.pid, signal.SIGSTOP)
            os.waitid(os.P_PID, worker.process.pid, os.WSTOPPED | os.WNOWAIT)
            pairs.append(list(map(scene.delete, keys)))
            os.kill(worker.process.pid, signal.SIGCONT)
    for which, times in zip(["first", "second"], zip(*pairs, strict=True), strict=True):
        yield row(f"a frozen holder, the {which} write", times)


def with_a_crowd(plan, scene):
    times, before = [], scene.recalls()
    with Worker(Crowd, scene.cluster["a"].endpoint, plan.scaled(CROWD), scene.busy) as worker:
        for key in scene.new_keys("aaaa" * plan.rounds):
            worker.call("keep", key)
            with scene.working(worker, "confirm"):
                times.append(scene.delete(key))
        worker.call("close")
    yield row(f"{(scene.recalls() - before) // len(times):,} holders", times)


def after_a_crash(plan, scene):
    """The live node's keys are deleted one after another while the first write waits."""
    dead, live = [], []
    for _ in range(plan.rounds):
        scene.cluster.start()
        lost, *others = scene.new_keys("c" + "a" * plan.scaled(DELETES))
        with scene.holder([lost, *others]), ThreadPoolExecutor(1) as thread:
            scene.cluster["c"].kill()
            waiting = thread.submit(scene.delete, lost)
            live += map(scene.delete, others)
            dead.append(waiting.result())
    yield row("just after a node's crash, one of its keys", dead)
    yield row("just after a node's crash, a live node's key", live)


def writer(plan):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # for the crowd
    with Cluster({GROUP: {"near_lease": NEAR_LEASE}}, 3, binary=BUILD / "covey") as cluster:
        scene = Scene(cluster)
        for part in with_one_holder, with_a_frozen_holder, with_a_crowd, after_a_crash:
            yield from part(plan, scene)


SCENARIOS = (writer,)
