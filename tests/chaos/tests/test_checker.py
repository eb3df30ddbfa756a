"""The checker on small made-up histories. Each excuse is shown with a near case that has none."""

import math

import pytest

from chaos import checker, report
from chaos.history import (
    NOTIFY,
    UNKNOWN_NODE,
    Fault,
    History,
    Increment,
    Key,
    Kind,
    Read,
    Request,
    Value,
    Write,
)

KEY = Key("things", b"key")
BRIEF = 0.01


class Story:
    """Builds a history of one key on the nodes a, b and c. The source begins with version 1."""

    def __init__(self):
        self.history = History(["a", "b", "c"])

    def request(self, node, start, end, status="ok", replies=1):
        request = Request(node, "request", start, 2.0, end, status, replies)
        self.history.requests.append(request)
        return request

    def write(self, node, start, *, end=None, version=2, unreached="", status="ok"):
        request = self.request(node, start, end or start + BRIEF, status)
        self.history.writes.append(Write(request, {KEY: version}, frozenset(unreached)))
        return self.history.writes[-1]

    def fault(self, kind, start, end, node="", other=""):
        self.history.faults.append(Fault(kind, start, end, node, other))

    def restart(self, node, time, kind=Kind.KILLED):
        self.fault(kind, time, time + BRIEF, node)
        self.fault(Kind.DOWN, time + BRIEF, time + 2 * BRIEF, node)
        self.fault(Kind.STARTING, time + 2 * BRIEF, time + 3 * BRIEF, node)

    def read(self, node, start, value, key=KEY):
        request = Request(node, "get", start, 2.0, start + BRIEF, "ok", 1)
        self.history.reads[:] = [Read(request, key, value)]

    def allows(self, node, start, version=1, set_by=None, key=KEY):
        """Whether a get that starts then may return that value."""
        self.read(node, start, Value(version, set_by), key)
        assert self.broken_rules() in ([], ["an old value"])
        return not self.broken_rules()

    def allows_copy(self, lessor, start):
        """Whether a near cache may then serve version 1, on a lease from that node."""
        request = Request(lessor, "near hit", start, 2.0, start + BRIEF, "ok", 1)
        self.history.near_hits[:] = [Read(request, KEY, Value(1), "app")]
        assert self.broken_rules() in ([], ["an old near copy"])
        return not self.broken_rules()

    def broken_rules(self):
        return [violation.rule for violation in checker.check(self.history).violations]


@pytest.fixture
def story():
    return Story()


def test_an_answered_write_binds_later_gets_on_every_node(story):
    story.write("a", 10, end=11)

    for node in "abc":
        assert story.allows(node, 10.999)
        assert not story.allows(node, 11.001)
        assert story.allows(node, 11.001, version=2)
    assert story.allows("a", 12, key=Key("other group", KEY.name))


def test_a_write_that_failed_binds_nobody(story):
    story.write("a", 10, status="timeout")

    assert story.allows("a", 100)


def test_a_slow_delete_does_not_undo_a_newer_one(story):
    story.write("a", 10, end=12, version=2)
    story.write("b", 10.5, version=3)

    assert not story.allows("c", 13, version=2)


def test_either_of_two_racing_sets_may_win_until_a_later_write(story):
    first = story.write("a", 10, end=11, version=2)
    second = story.write("b", 10.5, version=3)
    story.write("c", 20, version=4)

    assert story.allows("c", 12, 2, first)
    assert story.allows("c", 12, 3, second)
    assert not story.allows("c", 12, version=2)
    assert not story.allows("c", 21, 2, first)
    assert not story.allows("c", 21, 3, second)


def test_a_set_with_an_unknown_outcome_may_land_late(story):
    unknown = story.write("a", 10, status="timeout")
    story.write("b", 20, version=3)

    assert story.allows("c", 21, 2, unknown)


@pytest.mark.parametrize(
    "fault", [(Kind.FROZEN, 9, 15, "c"), (Kind.CUT, 9, 15, "a", "c"), (Kind.CUT, 9, 15, "c", "b")]
)
def test_only_the_listed_node_is_excused_and_for_two_seconds_of_contact(story, fault):
    story.fault(*fault)
    story.write("a", 10, unreached="c")

    assert not story.allows("a", 10.1)
    assert not story.allows("b", 10.1)
    assert story.allows("c", 16.9)
    assert not story.allows("c", 17.1)


def test_a_fault_excuses_no_node_that_was_not_listed(story):
    story.fault(Kind.CUT, 9, 15, "a", "c")
    story.write("a", 10)

    assert not story.allows("c", 11)


@pytest.mark.parametrize(
    ("fault", "bound_from"),
    [
        ((Kind.CUT, 16, 18, "a", "c"), 20),
        ((Kind.FROZEN, 16, 18, "a"), 20),
        ((Kind.STALL, 16, 18), 20),
        ((Kind.CUT, 16, 18, "a", "b"), 17),
        ((Kind.CUT, 17.5, 30, "a", "c"), 17),
    ],
)
def test_the_two_seconds_begin_again_if_contact_is_lost_in_them(story, fault, bound_from):
    story.fault(Kind.FROZEN, 9, 15, "c")
    story.fault(*fault)
    story.write("a", 10, unreached="c")

    assert story.allows("c", bound_from - 0.1)
    assert not story.allows("c", bound_from + 0.1)


def test_a_missed_write_does_not_excuse_what_an_earlier_one_dropped(story):
    story.write("a", 5, version=2)
    story.fault(Kind.CUT, 9, 15, "a", "c")
    story.write("a", 10, version=3, unreached="c")

    assert story.allows("c", 11, version=2)
    assert not story.allows("c", 11, version=1)


@pytest.mark.parametrize("kind", [Kind.KILLED, Kind.STOPPING])
def test_a_missed_write_outlives_one_of_the_nodes_that_know_of_it(story, kind):
    story.fault(Kind.FROZEN, 9, 15, "c")
    story.write("a", 10, unreached="c")
    story.restart("b", 14, kind)

    assert not story.allows("b", 14.5)
    assert not story.allows("c", 17.1)


@pytest.mark.parametrize(
    "lose",
    [
        lambda story: story.restart("a", 14.1),
        lambda story: story.fault(Kind.CUT, 9, 14.5, "a", "b"),
        lambda story: story.fault(Kind.FROZEN, 10.1, 14.5, "a"),
    ],
)
def test_a_missed_write_is_lost_with_all_who_may_know_of_it(story, lose):
    story.fault(Kind.FROZEN, 9, 15, "c")
    story.write("a", 10, unreached="c")
    story.restart("b", 14)
    lose(story)

    assert not story.allows("b", 13)
    assert story.allows("b", 30)
    assert story.allows("c", 30)


def test_nothing_is_lost_if_the_listed_node_was_not_running(story):
    story.fault(Kind.DOWN, 9, 15, "c")
    story.write("a", 10, unreached="c")
    story.restart("a", 14)
    story.restart("b", 14)

    assert not story.allows("b", 14.5)
    assert not story.allows("c", 30)


def test_nothing_is_lost_by_stops_after_a_write_that_listed_nobody(story):
    story.write("a", 10)
    story.restart("a", 10.1)
    story.restart("b", 10.1)

    assert not story.allows("c", 11)


def test_a_node_that_is_not_on_the_list_is_bound_if_it_is_in_contact(story):
    story.fault(Kind.UNLISTED, 0, 20, "a", "c")
    story.fault(Kind.UNLISTED, 0, 20, "b", "c")
    story.restart("a", 9.9)
    story.write("b", 10)

    assert not story.allows("c", 10.1)


def test_a_node_that_the_write_could_not_know_of_counts_as_listed(story):
    story.fault(Kind.UNLISTED, 0, 20, "a", "c")
    story.fault(Kind.CUT, 0, 15, "c", "a")
    story.write("a", 10)

    assert not story.allows("b", 10.1)
    assert story.allows("c", 16.9)
    assert not story.allows("c", 17.1)


@pytest.mark.parametrize("kind", [Kind.READER_FROZEN, Kind.READER_CUT, Kind.READER_KILLED])
@pytest.mark.parametrize("lessor", ["a", "c", UNKNOWN_NODE])
def test_no_fault_of_a_reader_excuses_its_copy(story, kind, lessor):
    story.fault(kind, 9, 15, "app")
    story.write("a", 10, end=11)

    assert story.allows_copy(lessor, 10.999)
    assert not story.allows_copy(lessor, 11.001)


def test_a_copy_is_excused_only_as_long_as_a_listed_node_that_may_have_leased_it(story):
    story.fault(Kind.CUT, 9, 15, "a", "c")
    story.write("a", 10, unreached="c")

    assert not story.allows_copy("b", 10.1)
    for lessor in "c", UNKNOWN_NODE:
        assert story.allows_copy(lessor, 16.9)
        assert not story.allows_copy(lessor, 17.1)


@pytest.mark.parametrize("lessor", ["c", UNKNOWN_NODE])
@pytest.mark.parametrize(
    ("fault", "bound_from"),
    [
        ((Kind.CUT, 9, 15, "a", "b"), 10.11),
        ((Kind.CUT, 1, 7, "a", "c"), 10.11),
        ((Kind.CUT, 9, 15, "a", "c"), 11.03),
        ((Kind.FROZEN, 9, 9.9, "c"), 11.03),
    ],
)
def test_a_node_that_died_in_contact_excuses_no_copy(story, lessor, fault, bound_from):
    story.fault(*fault)
    story.fault(Kind.KILLED, 10, 10.01, "c")
    story.fault(Kind.DOWN, 10.01, math.inf, "c")
    story.write("a", 10.1, unreached="c")

    assert story.allows_copy(lessor, bound_from - 0.005)
    assert not story.allows_copy(lessor, bound_from + 0.005)


@pytest.mark.parametrize(
    ("fault", "bound_from"), [((Kind.CUT, 9, 15, "a", "c"), 12), ((Kind.FROZEN, 11, 15, "c"), 17)]
)
def test_a_notify_binds_once_the_nodes_have_had_a_second_and_a_lease(story, fault, bound_from):
    story.fault(*fault)
    story.restart("b", 10.5)
    story.write("a", 10).request.operation = NOTIFY

    assert story.allows_copy("c", bound_from)
    assert not story.allows_copy("c", bound_from + 0.1)


def test_bytes_that_nobody_gave_are_a_violation(story):
    story.read("a", 1, None)

    assert story.broken_rules() == ["an answer that nobody gave"]


@pytest.mark.parametrize(
    ("reply", "fault", "rules"),
    [
        ((12.9, "timeout", 1), None, []),
        ((13.1, "ok", 1), None, ["a late reply"]),
        ((20, "ok", 1), (Kind.FROZEN, 11, 18, "a"), []),
        ((22, "ok", 1), (Kind.FROZEN, 11, 18, "a"), ["a late reply"]),
        ((20, "ok", 1), (Kind.FROZEN, 11, 18, "b"), ["a late reply"]),
        ((20, "ok", 1), (Kind.STALL, 11, 18), []),
        ((11, "ok", 2), None, ["more than one reply"]),
        ((11, "no_group", 1), None, ["the status no_group"]),
        ((math.inf, "", 0), (Kind.KILLED, 11, 11.1, "a"), []),
        ((math.inf, "", 0), (Kind.KILLED, 9.8, 9.9, "a"), []),
        ((math.inf, "", 0), (Kind.KILLED, 9.5, 9.6, "a"), ["no reply"]),
        ((math.inf, "", 0), (Kind.KILLED, 14, 14.1, "a"), ["no reply"]),
        ((math.inf, "", 0), (Kind.KILLED, 11, 11.1, "b"), ["no reply"]),
        ((math.inf, "", 0), (Kind.FROZEN, 9, 11, "a"), ["no reply"]),
    ],
)
def test_each_request_gets_one_reply_in_time(story, reply, fault, rules):
    story.request("a", 10, *reply)
    if fault:
        story.fault(*fault)

    assert story.broken_rules() == rules


def test_a_reply_is_not_missing_if_the_run_ended_before_it_was_due(story):
    story.request("a", 10, math.inf, "", 0)

    story.history.heard_until = 12.9
    assert story.broken_rules() == []
    story.history.heard_until = 13.1
    assert story.broken_rules() == ["no reply"]


def test_the_report_shows_the_write_the_read_and_the_faults(story):
    story.fault(Kind.FROZEN, 9, 15, "c")
    story.write("a", 10, unreached="c")
    story.read("b", 11, Value(1))

    lines = list(report.violations(story.history, checker.check(story.history)))

    assert "Node b: an old value for b'key' in things" in lines
    assert [(line[0], line.split("  ")[-1]) for line in lines[-3:]] == [
        (" ", "* c is frozen"),
        (">", "request on a: ok, unreached c; the source had v2"),
        ("!", "get on b: ok, v1 as loaded"),
    ]


def test_a_token_is_given_once(story):
    story.history.tokens += [(story.request("a", 1, 2), token) for token in (b"one", b"two")]
    assert not story.broken_rules()

    story.history.tokens.append((story.request("b", 3, 4), b"one"))
    assert story.broken_rules() == ["a token that was given before"]


def test_two_swaps_replace_one_value_only_if_one_missed_a_running_node(story):
    for node, unreached in ("a", "c"), ("c", ""):
        write = Write(story.request(node, 10, 11), {}, frozenset(unreached))
        story.history.increments.append(Increment(write, 7))
    story.fault(Kind.DOWN, 5, 10.5, "c")
    assert not story.broken_rules()

    story.fault(Kind.DOWN, 10.5, 12, "c")
    assert story.broken_rules() == ["a second swap of one value"]
