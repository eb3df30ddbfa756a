"""From when a write binds each node: promise 2, with the limits of docs/consistency.md.

Contact is worked out from the faults that the driver made. The nodes' own opinion of it is what is
being tested.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator

from .groups import NEAR_LEASE
from .history import NOTIFY, Fault, History, Kind, Request, Write

RECOVERY = 2.0  # a listed node stops serving old values this soon after contact returns
NEWS = 0.5  # nodes in contact hear of each other's missed writes at once; this allows for load
LONGEST_LEASE = 1.02 * NEAR_LEASE  # by a slow clock
# A NOTIFY has no answer. A node gets a second to hear it, and then one lease for a silent client.
NOTIFY_TIME = 1.0 + LONGEST_LEASE

_PAUSES = Kind.FROZEN, Kind.STALL
_STOPS = Kind.KILLED, Kind.STOPPING
_ABSENCES = *_STOPS, Kind.DOWN, Kind.STARTING


class Periods:
    """The times at which any of some faults was in force."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self._starts: list[float] = []
        self._ends: list[float] = []
        for fault in sorted(faults, key=lambda fault: fault.start):
            if self._ends and fault.start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], fault.end)
            else:
                self._starts.append(fault.start)
                self._ends.append(fault.end)

    def overlap(self, start: float, end: float) -> bool:
        index = bisect.bisect_left(self._ends, start)
        return index < len(self._starts) and self._starts[index] <= end

    def covers(self, start: float, end: float) -> bool:
        index = bisect.bisect_left(self._ends, end)
        return index < len(self._starts) and self._starts[index] <= start

    def clear_for(self, length: float, start: float) -> float:
        """The end of the first stretch of that length, from `start` on, with no fault in it."""
        for index in range(bisect.bisect_left(self._ends, start), len(self._starts)):
            if self._starts[index] > start + length:
                break
            start = self._ends[index]
        return start + length


class Contact:
    def __init__(self, history: History) -> None:
        self._nodes = history.nodes
        self._faults = history.faults
        self._stops = [fault for fault in history.faults if fault.kind in _STOPS]
        self._down = {node: self._of([Kind.DOWN], node) for node in self._nodes}
        self._absent = {node: self._of(_ABSENCES, node) for node in self._nodes}
        # Which node keeps a missed write is not known, so any of them may be the one to wait for.
        self._out_of_touch = {
            node: Periods(
                fault
                for fault in history.faults
                if fault.kind in _PAUSES
                or (fault.kind in (Kind.CUT, *_ABSENCES) and node in (fault.node, fault.other))
            )
            for node in self._nodes
        }
        self._troubled = Periods(
            fault
            for fault in history.faults
            if fault.kind in (*_PAUSES, *_STOPS, Kind.STARTING, Kind.CUT)
        )
        self._paused = Periods(fault for fault in history.faults if fault.kind in _PAUSES)
        self._outages = [fault for fault in history.faults if fault.kind == Kind.DOWN]
        pairs = list(itertools.product(self._nodes, repeat=2))
        self._apart = {pair: Periods(self._separating(*pair)) for pair in pairs}
        self._unlisted = {pair: self._of([Kind.UNLISTED], *pair) for pair in pairs}

    def binds_from(self, write: Write) -> dict[str, float]:
        """For each node, the time after which its gets must not return a value from before."""
        if write.request.operation == NOTIFY:
            heard = self._paused.clear_for(NOTIFY_TIME, write.request.end)
            return dict.fromkeys(self._nodes, heard)
        missed = {
            node: self._caught_up(write, node)
            for node in self._nodes
            if node in write.unreached or not self._could_list(write, node)
        }
        return dict.fromkeys(self._nodes, write.request.end) | missed

    def binds_until(self, write: Write, binds_from: dict[str, float]) -> float:
        """When the last node that may have known of a missed write stopped, if one did.

        The node that missed it then keeps the old value, and any other may get it from there.
        """
        if write.request.operation == NOTIFY:
            return math.inf
        missed = [node for node, since in binds_from.items() if since > write.request.end]
        return min(
            (
                stop.start
                for node in missed
                for stop in self._stops_between(write.request.start, binds_from[node], node)
                if not self._down[node].overlap(write.request.start, stop.start)
                and not self._is_taken_over(write, node, stop, binds_from[node])
            ),
            default=math.inf,
        )

    def binds_orphans(self, write: Write) -> Iterator[tuple[str, float, float]]:
        """Each node that was not running when the write was answered, and from when until when the
        write binds the copies that it had leased, listed or not.

        If it ended while in contact, its peers have waited out its leases. If it was cut off or
        frozen before, they cannot know when it ended, and its leases run their course.
        """
        answered = write.request.end
        for outage in self._outages:
            if write.request.operation != NOTIFY and outage.overlaps(answered, answered):
                lapsed = max(answered, outage.start + LONGEST_LEASE)
                is_waited_out = lapsed == answered or self._ended_in_contact(outage)
                yield outage.node, answered if is_waited_out else lapsed, outage.end

    def is_down(self, node: str, request: Request) -> bool:
        return self._down[node].covers(request.start, request.end)

    def reached_all(self, write: Write) -> bool:
        """Whether every node that it may have missed was down all the while."""
        request = write.request
        return all(
            since == request.end or self.is_down(node, request)
            for node, since in self.binds_from(write).items()
        )

    def _ended_in_contact(self, outage: Fault) -> bool:
        return not any(
            fault.overlaps(outage.start - RECOVERY, outage.start)
            for fault in self._faults
            if fault.kind in _PAUSES
            or (fault.kind == Kind.CUT and outage.node in (fault.node, fault.other))
        )

    def _could_list(self, write: Write, node: str) -> bool:
        """A node knows those on its list, and those that have been pinging it."""
        request, pair = write.request, (write.request.node, node)
        return not (
            self._unlisted[pair].overlap(request.start, request.end)
            and (
                self._apart[pair].overlap(request.start - RECOVERY, request.end)
                or self._unlisted[node, request.node].overlap(request.start - RECOVERY, request.end)
            )
        )

    def _caught_up(self, write: Write, node: str) -> float:
        time = self._out_of_touch[node].clear_for(RECOVERY, write.request.end)
        if self._stops_between(write.request.start, time, node):
            # The others must first find out that the write is now theirs to replay.
            return max(time, self._troubled.clear_for(RECOVERY, write.request.end))
        return time

    def _stops_between(self, start: float, end: float, but: str) -> list[Fault]:
        return [stop for stop in self._stops if stop.node != but and stop.overlaps(start, end)]

    def _is_taken_over(self, write: Write, missed: str, stop: Fault, until: float) -> bool:
        """Whether some node had time to hear of the write from the one that stops, and outlives
        the wait for the one that missed it."""
        since = stop.start - NEWS
        return write.request.end <= since and any(
            not self._apart[stop.node, heir].overlap(since, math.nextafter(stop.start, 0))
            and not self._absent[heir].overlap(since, until)
            and not self._unlisted[heir, missed].overlap(since, until)
            for heir in self._nodes
            if heir not in (stop.node, missed)
        )

    def _of(self, kinds: Iterable[Kind], node: str, other: str = "") -> Periods:
        wanted = {(kind, node, other) for kind in kinds}
        return Periods(
            each for each in self._faults if (each.kind, each.node, each.other) in wanted
        )

    def _separating(self, *pair: str) -> Iterable[Fault]:
        for fault in self._faults:
            if (
                fault.kind == Kind.STALL
                or (fault.kind in (Kind.FROZEN, *_ABSENCES) and fault.node in pair)
                or (fault.kind == Kind.CUT and {fault.node, fault.other} == set(pair))
            ):
                yield fault
