"""The near cache's copies and leases, with no node and no clock."""

import contextlib
import itertools
import json
import math
import sys
import tracemalloc
from pathlib import Path

import msgpack
import pytest

import covey
from covey._copies import COPY_OVERHEAD, Copies
from covey._lease import Lease
from covey._lease_dispatcher import IDLE_TIME, LeaseDispatcher, Link
from covey._routes import Routes
from covey._sizes import checked_size

pytestmark = pytest.mark.unsanitized

CASES = json.loads((Path(__file__).parents[3] / "tests/vectors/near.json").read_bytes())["cases"]
NODE = "tcp://127.0.0.1:1"  # nothing connects to it
MISS = "miss"


def encoded(texts):
    return None if texts is None else [text.encode() for text in texts]


class Holder:
    """The steps of the vectors, whose times are milliseconds."""

    def __init__(self, limit=1 << 20):
        self.copies = Copies(limit)
        self.lease = Lease(NODE, self.copies)
        self._permits = {}

    def leased(self, sent, number, new, serial, lease_ms):
        request_id = msgpack.unpackb(self.lease.request(sent / 1000))[0]
        result = {"lease": number, "new": new, "serial": serial, "lease_ms": lease_ms}
        self.lease.receive((request_id, "ok", result, {}), sent / 1000)

    def recall(self, number, serial, group, keys):
        recall = {"lease": number, "serial": serial, "group": group, "keys": encoded(keys)}
        self.lease.receive((None, "recall", recall, {}), 0)

    def end(self):
        self.lease.end()

    def ask(self, name, sent):
        self._permits[name] = self.lease.permit(sent / 1000)

    def reply(self, name, group, key, value, keep_ms):
        if permit := self._permits[name]:
            data = None if value is None else value.encode()
            self.copies.keep(permit, (group, key.encode()), data, keep_ms)

    def wrote(self, group, keys):
        self.copies.drop(group, encoded(keys))

    def read(self, now, group, key):
        copy = self.copies.find((group, key.encode()), now / 1000 + 1e-9)  # past any rounding
        return MISS if copy is None else None if copy.value is None else copy.value.decode()

    def hit(self, now, group, key, value):
        assert self.read(now, group, key) == value

    def miss(self, now, group, key):
        assert self.read(now, group, key) == MISS

    def holds(self, number, serial):
        assert msgpack.unpackb(self.lease.request(0))[1:] == ["lease", number, serial]

    def keep(self, key, value):
        self.ask("r", 0)
        self.reply("r", "g", key, value, 60_000)


def leased(limit=1 << 20):
    holder = Holder(limit)
    holder.leased(0, 7, True, 0, 1000)
    return holder


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_vectors(case):
    holder = Holder()
    for step, *arguments in case["steps"]:
        getattr(holder, step)(*arguments)


# Races. Each test has one party run whole, before each instruction of the other in turn.


def interleavings():
    """Gives functions `run(main, other)`, until one has found no further place for `other`."""
    for place in itertools.count():
        left = place

        def run(main, other):
            def trace(frame, event, _):
                nonlocal left
                frame.f_trace_opcodes = True
                if event == "opcode" and "/covey/_" in frame.f_code.co_filename:
                    left -= 1
                    if left == -1:
                        other()
                return trace

            before = sys.gettrace()
            sys.settrace(trace)
            try:
                return main()
            finally:
                sys.settrace(before)

        yield run
        if left >= 0:
            return


def lapsed_and_written():
    """At 2000 the lease has run out, so the node has answered a write without its recall."""
    holder = leased()
    holder.keep("a", "old")
    return holder


def catch_up(holder):
    holder.leased(2000, 7, False, 1, 1000)
    holder.keep("a", "new")


def test_a_hit_that_a_renewal_interrupts_gives_no_dropped_copy():
    def check(run, holder):
        assert run(lambda: holder.read(2000, "g", "a"), lambda: catch_up(holder)) != "old"

    for run in interleavings():
        check(run, lapsed_and_written())


def test_a_hit_that_interrupts_a_renewal_gives_no_dropped_copy():
    def check(run, holder):
        run(lambda: holder.leased(2000, 7, False, 1, 1000), lambda: holder.miss(2000, "g", "a"))

    for run in interleavings():
        check(run, lapsed_and_written())


DROPS = {
    "key": lambda holder: holder.recall(7, 1, "g", ["a"]),
    "many keys": lambda holder: holder.recall(7, 1, "g", [*map(str, range(33)), "a"]),
    "group": lambda holder: holder.recall(7, 1, "g", None),
    "lease": lambda holder: (holder.end(), holder.leased(0, 8, True, 0, 1000)),
}


@pytest.mark.parametrize("drop_is_main", [False, True])
@pytest.mark.parametrize("scope", DROPS)
def test_a_reply_that_races_with_a_drop_is_not_kept(scope, drop_is_main):
    def check(run, holder):
        holder.ask("r", 0)
        parties = [lambda: holder.reply("r", "g", "a", "old", 60_000), lambda: DROPS[scope](holder)]
        if drop_is_main:
            parties.reverse()
        ran = []
        run(parties[0], lambda: ran.append(parties[1]()))
        if ran:
            holder.miss(1, "g", "a")

    for run in interleavings():
        check(run, leased())


def test_a_reply_is_not_served_even_briefly_after_its_recall():
    """The recall comes just before the copy is inserted, and a hit at each place after that."""

    def check(run, holder):
        recalled = []

        def recall_after_the_first_check(*_):
            del holder.copies._is_overtaken
            recalled.append(holder.recall(7, 1, "g", ["a"]))

        holder.copies._is_overtaken = recall_after_the_first_check
        run(lambda: holder.keep("a", "old"), lambda: holder.miss(1, "g", "a"))
        assert recalled

    for run in interleavings():
        check(run, leased())


def test_an_interrupt_at_any_place_leaves_the_size_right():
    def interrupt():
        raise KeyboardInterrupt

    def check(run, holder):
        for key in "ab":
            holder.keep(key, "1")
        with contextlib.suppress(KeyboardInterrupt):
            run(lambda: (holder.keep("c", "1"), holder.wrote("g", ["b"])), interrupt)
        assert holder.copies.size == len(holder.copies) * (COPY_OVERHEAD + 2)

    for run in interleavings():
        check(run, leased(2 * (COPY_OVERHEAD + 2)))


def test_a_reply_that_very_many_drops_have_overtaken_is_not_kept():
    holder = leased()
    holder.ask("r", 0)
    for key in ["a", *map(str, range(5000))]:
        holder.wrote("g", [key])
    holder.reply("r", "g", "a", "old", 60_000)
    holder.miss(1, "g", "a")


# The bound


def test_the_least_recently_used_copy_goes_first():
    holder = leased(3 * (COPY_OVERHEAD + 2))
    for key in "abc":
        holder.keep(key, "1")
    holder.hit(1, "g", "a", "1")
    holder.keep("d", "1")

    assert [holder.read(1, "g", key) for key in "abcd"] == ["1", MISS, "1", "1"]
    assert holder.copies.evictions == 1


def test_a_value_over_a_quarter_of_the_cache_is_not_kept():
    holder = leased(40_000)
    holder.keep("a", "x" * 9_999)
    holder.keep("b", "x" * 10_001)
    assert (len(holder.read(1, "g", "a")), holder.read(1, "g", "b")) == (9_999, MISS)


@pytest.mark.parametrize("limit", [700_000, 1_000_000, 1_300_000])
def test_the_size_is_close_to_what_python_spends(limit):
    tracemalloc.start()
    try:
        holder = leased(limit)
        for number in range(10_000):
            holder.keep(f"key-{number}", f"value-{number}")
        spent, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 0.7 * limit < spent < 1.1 * limit


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *[(None, 0), (0, 0), ("0", 0), (4096, 4096), ("4_096 bytes", 4096), ("32MiB", 32 << 20)],
        *[(" 32 m ", 32 << 20), ("32MB", 32_000_000), ("1.5Ki", 1536), (".5kB", 500)],
    ],
)
def test_sizes(given, meant):
    assert checked_size("size", given) == meant


@pytest.mark.parametrize("size", ["", "much", "32 MiBs", "-1", "1.5", "1e6", "٣", -1, 1.5, True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(
        ValueError if type(size) in (str, int) else TypeError, match="near_cache is"
    ):
        covey.Client(NODE, near_cache=size)


# When leases are asked for


class Scripted:
    """A lease dispatcher, whose one node answers as `answer` says. None is silence."""

    def __init__(self, answer):
        self.answer = answer
        self.now, self.opened, self.sent, self.is_open = 1000.0, 0, [], False
        self._events = []
        self.dispatcher = LeaseDispatcher(Routes(NODE, False), self, lambda: self.now)
        self.copies = Copies(1 << 20)
        self.link = self.dispatcher.links[NODE] = Link(Lease(NODE, self.copies), self.now, 0)

    def open(self, endpoint):
        self.opened, self.is_open = self.opened + 1, True
        self._events.append(lambda: self.dispatcher.connection_made(NODE, self.now))

    def drop(self, endpoint):
        self.is_open = False

    def send(self, endpoint, frame):
        request_id, *request = msgpack.unpackb(frame)
        self.sent.append(request)
        if answer := self.answer(*request):
            reply = request_id, *answer, {}
            self._events.append(lambda: self.dispatcher.reply_received(NODE, reply, self.now))

    def run(self, seconds, *, reading=False, hitting=False):
        for _ in range(round(seconds * 100)):
            self.now += 0.01
            self.link.read_at = self.now if reading else self.link.read_at
            self.dispatcher.used_at = self.now if hitting else self.dispatcher.used_at
            self.due_at = self.dispatcher.tick(self.now)
            while self._events:
                self._events.pop(0)()

    def keep(self):
        self.copies.keep(self.link.lease.permit(self.now), ("g", b"a"), b"1", 10**9)


def grant(operation, number, serial=0):
    if operation == "end_lease":
        return "ok", {}
    return "ok", {"lease": 7, "new": number is None, "serial": serial, "lease_ms": 1000}


def test_a_lease_lasts_while_the_client_is_used_and_comes_back_with_a_read():
    node = Scripted(grant)
    node.run(0.1)
    node.keep()
    node.run(2 * IDLE_TIME, hitting=True)
    node.run(IDLE_TIME - 1)
    assert node.copies.find(("g", b"a"), node.now)
    assert len(node.sent) < 3.1 * 3 * IDLE_TIME

    node.run(2)
    assert node.sent[-1] == ["end_lease", 7]
    assert (len(node.copies), node.is_open, node.due_at) == (0, False, math.inf)

    node.run(0.1, reading=True)
    assert node.link.lease.number == 7


def test_a_lease_that_has_no_use_is_given_back():
    node = Scripted(grant)
    node.run(IDLE_TIME + 1, hitting=True)
    assert node.sent[-1] == ["end_lease", 7]


def test_a_node_that_grants_nothing_is_asked_about_once_a_second():
    node = Scripted(lambda *_: ("ok", {"lease": None, "new": False, "serial": 0, "lease_ms": 0}))
    node.run(30, reading=True)
    assert 25 < len(node.sent) < 40


def test_a_node_of_the_first_release_is_asked_once_until_it_restarts():
    node = Scripted(lambda *_: ("bad_request", "there is no operation"))
    node.run(3 * IDLE_TIME, reading=True)
    assert len(node.sent) == 1

    node.answer = grant
    node.dispatcher.connection_lost(NODE, "the connection was closed", node.now, was_up=True)
    node.run(1, reading=True)
    assert node.link.lease.number == 7


def test_a_silent_connection_is_replaced_and_its_lease_given_back():
    node = Scripted(grant)
    node.run(0.1)
    node.keep()
    node.answer = lambda *_: None
    node.run(2)
    assert node.sent == [["lease", None, 0], ["lease", 7, 0]]

    node.answer = grant
    node.run(1)
    assert (node.opened, len(node.copies)) == (2, 0)
    assert node.sent[2:4] == [["end_lease", 7], ["lease", None, 0]]
