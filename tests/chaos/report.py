"""Puts a verdict into words."""

import datetime
import math
from collections import Counter
from collections.abc import Iterator

from .checker import Verdict, Violation
from .contact import Contact
from .history import Fault, History, Key, Kind, Read, Request, Write

CONTEXT = 4.0  # seconds of history to show before the write that a read has missed
SHOWN = 3  # violations, each of a different key

_FAULT_NAMES = {
    Kind.KILLED: "kills",
    Kind.STOPPING: "orderly stops",
    Kind.FROZEN: "freezes",
    Kind.CUT: "links cut",
    Kind.RELOADING: "lists reloaded",
    Kind.STALL: "stalls of the driver",
}
_READER_FAULT_NAMES = {
    Kind.READER_KILLED: "kills",
    Kind.READER_FROZEN: "freezes",
    Kind.READER_CUT: "times cut off",
}


def counts(history: History, verdict: Verdict) -> Iterator[str]:
    kinds = Counter(fault.kind for fault in history.faults)
    hot = sum(read.via == "hot" for read in history.reads)
    for title, names in ("faults:   ", _FAULT_NAMES), ("readers:  ", _READER_FAULT_NAMES):
        yield title + ", ".join(f"{kinds[kind]} {name}" for kind, name in names.items())
    yield "requests: " + _tally(Counter(request.operation for request in history.requests))
    yield "replies:  " + _tally(Counter(request.status for request in history.requests))
    yield f"{len(history.reads):>10,} keys read, {hot:,} of them known to be from hot copies"
    by_reader = _tally(Counter(hit.via for hit in history.near_hits))
    yield f"{len(history.near_hits):>10,} near hits reported: {by_reader}"
    for name, count in sorted(verdict.counts.items()):
        yield f"{count:>10,} {name}"


def violations(history: History, verdict: Verdict, most: int | None = SHOWN) -> Iterator[str]:
    """The first violation of each key, with what led up to it."""
    yield "violations: " + _tally(Counter(violation.rule for violation in verdict.violations))
    firsts: dict[Key | str, Violation] = {}
    for violation in verdict.violations:
        firsts.setdefault(violation.read.key if violation.read else violation.rule, violation)
    for violation in list(firsts.values())[:most]:
        yield ""
        yield from _explain(history, violation)


def _explain(history: History, violation: Violation) -> Iterator[str]:
    request, read, write = violation.request, violation.read, violation.write
    is_near = read in history.near_hits
    who = f"Reader {read.via}" if read and is_near else f"Node {request.node}"
    yield f"{who}: {violation.rule}" + (f" for {_name(read.key)}" if read else "")
    if write and is_near:
        yield "The write marked > binds the copy, and the hit is marked !"
    elif write:
        since = Contact(history).binds_from(write)[request.node]
        yield f"The write marked > binds it from {since:.3f} s, and the read is marked !"
    start = (write.request if write else request).start - CONTEXT
    end = min(request.end, request.start + request.timeout + CONTEXT)
    events = [(fault.start, " ", _fault(fault)) for fault in _faults_between(history, start, end)]
    events.append((request.start, "!", _read(read) if read else _request(request)))
    if read:
        events += [
            (each.request.start, ">" if each is write else " ", _write(each, read.key))
            for each in history.writes
            if read.key in each.versions and each.request.start <= end
            if start <= each.request.start or (read.value and each is read.value.set_by)
        ]
        events += [
            (each.request.start, " ", _read(each))
            for each in _changes(history, read.key)
            if start <= each.request.start <= end and each is not read
        ]
    for time, mark, text in sorted(events):
        clock = datetime.datetime.fromtimestamp(
            history.began_on_wall_clock + time, datetime.timezone.utc
        )
        yield f"{mark} {clock.time().isoformat('milliseconds')} {time:8.3f}{text}"


def _faults_between(history: History, start: float, end: float) -> list[Fault]:
    """It leaves out who does not list a node that was not running anyway."""
    faults = [fault for fault in history.faults if fault.overlaps(start, end)]
    started = {fault.node for fault in faults if fault.kind == Kind.STARTING}
    stopped = {fault.node for fault in faults if fault.kind in (Kind.KILLED, Kind.STOPPING)}
    away = {fault.node for fault in faults if fault.kind == Kind.DOWN} - started - stopped
    return [
        fault
        for fault in faults
        if fault.kind != Kind.UNLISTED or not away & {fault.node, fault.other}
    ]


def _changes(history: History, key: Key) -> Iterator[Read]:
    """The reads of a key that got another value than the one before on the same node."""
    last: dict[str, Read] = {}
    for read in history.reads:
        if read.key == key:
            node = read.request.node
            if node not in last or last[node].value != read.value:
                yield read
            last[node] = read


def _until(time: float) -> str:
    return " to the end   " if time == math.inf else f" to {time:8.3f}  "


def _fault(fault: Fault) -> str:
    what = fault.kind.value.format(fault.node, fault.other)
    return f"{_until(fault.end)}* {what} {fault.detail}".rstrip()


def _request(request: Request) -> str:
    where = f" on {request.node}" if request.node else ""
    return f"{_until(request.end)}{request.operation}{where}: {request.status}"


def _write(write: Write, key: Key) -> str:
    unreached = f", unreached {' '.join(sorted(write.unreached))}" if write.unreached else ""
    return f"{_request(write.request)}{unreached}; the source had v{write.versions[key]}"


def _read(read: Read) -> str:
    value = "unknown"
    if read.value:
        value = f"v{read.value.version} as {'set' if read.value.set_by else 'loaded'}"
    return f"{_request(read.request)}, {value}" + (f", via {read.via}" if read.via else "")


def _name(key: Key) -> str:
    return f"{key.name!r} in {key.group}"


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common())
