"""Judges a history: no old value after a write, from a node or a near cache; the bytes unchanged;
one reply in time; no token given twice; and atomic swaps."""

import bisect
import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from .contact import Contact, Periods
from .history import LEAST_STALL, UNKNOWN_NODE, History, Key, Kind, Read, Request, Value, Write

LATENESS = 1.0  # a reply may take this much more than its deadline, on a busy machine
STATUSES = {"ok", "not_found", "timeout", "overloaded", "unavailable", "source_error"}

READS_AFTER_WRITES = "reads judged against a write"
READS_AFTER_MISSED_WRITES = "reads judged against a write that listed a node"
READS_ON_LISTED_NODES = "reads judged on the listed node itself"
WRITES_JUDGED = "writes judged"
INCREMENTS_JUDGED = "swaps judged"
NEAR_HITS_AFTER = "near hits judged against a {}"
NEAR_HITS_BY = "near hits judged of {}"
ORPHANED_HITS = "near hits judged on the lease of a node that had ended"
FILLS_KEPT = "fills kept"
FILLS_REFUSED = "fills not kept"
WRITES_LOST = "writes excused, as all who knew of them may have stopped"


class Violation(NamedTuple):
    rule: str
    request: Request
    read: Read | None = None
    write: Write | None = None  # the one that the value is older than


@dataclass
class Verdict:
    violations: list[Violation] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)


def check(history: History) -> Verdict:
    verdict = Verdict()
    _check_replies(history, verdict)
    bindings = _bind(history, verdict)
    _check_values(history, bindings, verdict)
    _check_near_hits(history, bindings, verdict)
    _check_tokens(history, verdict)
    _check_increments(history, verdict)
    verdict.violations.sort(key=lambda violation: violation.request.start)
    return verdict


def is_older(value: Value, key: Key, write: Write) -> bool:
    """Writes that overlap may land in either order, and a set that failed may land at any time."""
    if value.set_by is None:
        return value.version < write.versions[key]
    return _surely_done(value.set_by) < write.request.start


def _surely_done(write: Write) -> float:
    return write.request.end if write.request.status == "ok" else math.inf


class _Binding(NamedTuple):
    since: float
    until: float
    write: Write


class _Bindings:
    """The writes of one key as they bind one node. A run has too many to try each on each read."""

    def __init__(self, key: Key, bindings: list[_Binding]) -> None:
        self._key = key
        self._all = sorted(bindings, key=lambda binding: binding.since)
        self._since = [binding.since for binding in self._all]
        writes = [binding.write for binding in self._all]
        self._newest = list(itertools.accumulate((each.versions[key] for each in writes), max))
        self._latest = list(itertools.accumulate((each.request.start for each in writes), max))

    def last(self, request: Request) -> _Binding | None:
        count = bisect.bisect_left(self._since, request.start)
        return self._all[count - 1] if count else None

    def broken_by(self, request: Request, value: Value) -> Write | None:
        if value.set_by is None:
            first = bisect.bisect_right(self._newest, value.version)
        else:
            first = bisect.bisect_right(self._latest, _surely_done(value.set_by))
        for binding in self._all[first : bisect.bisect_left(self._since, request.start)]:
            if request.end < binding.until and is_older(value, self._key, binding.write):
                return binding.write
        return None


_ByKeyAndNode = dict[tuple[Key, str], list[_Binding]]


def _bind(history: History, verdict: Verdict) -> _ByKeyAndNode:
    contact = Contact(history)
    found: _ByKeyAndNode = defaultdict(list)
    for write in history.writes:
        if write.request.status == "ok":
            binds_from = contact.binds_from(write)
            until = contact.binds_until(write, binds_from)
            verdict.counts[WRITES_JUDGED if until == math.inf else WRITES_LOST] += 1
            for node, since in binds_from.items():
                binding = _Binding(since, until, write)
                for key in write.versions:
                    found[key, node].append(binding)
    return found


def _check_values(history: History, found: _ByKeyAndNode, verdict: Verdict) -> None:
    bound = {(key, node): _Bindings(key, each) for (key, node), each in found.items()}
    for read in history.reads:
        request = read.request
        if read.value is None:
            verdict.violations.append(Violation("an answer that nobody gave", request, read))
        elif bindings := bound.get((read.key, request.node)):
            if write := bindings.broken_by(request, read.value):
                verdict.violations.append(Violation("an old value", request, read, write))
            if (last := bindings.last(request)) and request.end < last.until:
                verdict.counts[READS_AFTER_WRITES] += 1
                verdict.counts[READS_AFTER_MISSED_WRITES] += bool(last.write.unreached)
                verdict.counts[READS_ON_LISTED_NODES] += request.node in last.write.unreached


def _bind_copies(history: History, found: _ByKeyAndNode) -> dict[tuple[Key, str], _Bindings]:
    """A copy is bound as the node that leased it is, and also once that node has ended."""
    contact, keys = Contact(history), {hit.key for hit in history.near_hits}
    copies = {(key, node): [*found.get((key, node), ())] for key in keys for node in history.nodes}
    for write in history.writes:
        if write.request.status == "ok" and (written := keys & write.versions.keys()):
            lost_at = contact.binds_until(write, contact.binds_from(write))
            for node, since, until in contact.binds_orphans(write):
                for key in written:
                    copies[key, node].append(_Binding(since, min(until, lost_at), write))
    return {(key, node): _Bindings(key, each) for (key, node), each in copies.items()}


def _check_near_hits(history: History, found: _ByKeyAndNode, verdict: Verdict) -> None:
    """If nobody knows which node leased a copy, it is old only if it would be so from any."""
    bound, contact = _bind_copies(history, found), Contact(history)
    for hit in history.near_hits:
        request = hit.request
        if hit.value is None:
            verdict.violations.append(Violation("an answer that nobody gave", request, hit))
            continue
        nodes = history.nodes if request.node == UNKNOWN_NODE else [request.node]
        each_bindings = [bound[hit.key, node] for node in nodes]
        broken = [bindings.broken_by(request, hit.value) for bindings in each_bindings]
        if all(broken):
            verdict.violations.append(Violation("an old near copy", request, hit, broken[0]))
        lasts = [bindings.last(request) for bindings in each_bindings]
        if lasts[0] and all(last and request.end < last.until for last in lasts):
            verdict.counts[NEAR_HITS_AFTER.format(lasts[0].write.request.operation)] += 1
            verdict.counts[NEAR_HITS_BY.format(hit.via)] += 1
            verdict.counts[ORPHANED_HITS] += all(contact.is_down(each, request) for each in nodes)


def _check_tokens(history: History, verdict: Verdict) -> None:
    verdict.counts[FILLS_KEPT], verdict.counts[FILLS_REFUSED] = (
        history.fills[True],
        history.fills[False],
    )
    given = set()
    for request, token in history.tokens:
        if token in given:
            verdict.violations.append(Violation("a token that was given before", request))
        given.add(token)


def _check_increments(history: History, verdict: Verdict) -> None:
    """Across a partition each side swaps for itself, so only a swap that reached all is judged."""
    contact = Contact(history)
    replaced = set()
    for write, number in history.increments:
        if contact.reached_all(write):
            verdict.counts[INCREMENTS_JUDGED] += 1
            if number in replaced:
                verdict.violations.append(Violation("a second swap of one value", write.request))
            replaced.add(number)


def _check_replies(history: History, verdict: Verdict) -> None:
    def periods(node: str, *kinds: Kind) -> Periods:
        return Periods(
            fault for fault in history.faults if fault.kind in kinds and fault.node in (node, "")
        )

    paused = {node: periods(node, Kind.FROZEN, Kind.STALL, Kind.STARTING) for node in history.nodes}
    ended = {node: periods(node, Kind.KILLED, Kind.STOPPING, Kind.DOWN) for node in history.nodes}
    for request in history.requests:
        # A node counts the deadline from when it takes the request, which a pause can put off.
        due = paused[request.node].clear_for(request.timeout + LATENESS, request.start)
        if request.replies > 1:
            rule = "more than one reply"
        elif request.replies == 0:
            since = request.start - LEAST_STALL  # its socket may not have noticed the end yet
            excused = due > history.heard_until or ended[request.node].overlap(since, due)
            rule = "" if excused else "no reply"
        elif request.end > due:
            rule = "a late reply"
        else:
            rule = "" if request.status in STATUSES else f"the status {request.status}"
        if rule:
            verdict.violations.append(Violation(rule, request))
