"""Which faults happen when. The seed fixes the plan; the machine decides the exact timing.

Faults come in rounds. Those of one round overlap, and many are made to end at nearly the same
moment, since that is when nodes act on different news. Most rounds are followed by a calm that is
long enough to judge the nodes that missed a write.
"""

import contextlib
import itertools
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from relay import Flow, Network

from .contact import RECOVERY
from .groups import NEAR_LEASE
from .history import History, Kind
from .nodes import Members, Nodes
from .readers import Readers

DOWN_AFTER = 1.0
FEWEST_MEMBERS = 3
CALM = RECOVERY + 0.7
HEAD_START = 0.3  # of a node's end that must find it in contact, over the round's other faults


class Step(NamedTuple):
    at: float  # from the start of its round
    act: Callable[[], None]


class Faults:
    def __init__(
        self, nodes: Nodes, readers: Readers, network: Network, history: History, seed: int
    ) -> None:
        self._nodes = nodes
        self._readers = readers
        self._network = network
        self._history = history
        self._random = random.Random(f"faults {seed}")
        self._members: Members = dict.fromkeys(history.nodes[:FEWEST_MEMBERS], 1)
        self._present = list(self._members)  # the members, and one that is joining or leaving
        self._climax = 0.0  # the moment in this round at which faults tend to end

    def start_members(self) -> None:
        for name in self._members:
            self._nodes.give_list(name, self._members)
            self._nodes.start(name)

    def run(self, end: float, cancelled: threading.Event) -> None:
        """Plays rounds, one at least, until the driver's clock shows `end`. Returns with every
        member running and in contact, and the same list on all."""
        for number in itertools.count():
            if cancelled.is_set() or (number and self._history.now() >= end):
                return
            steps = self._plan_round()
            if number % 2 == 0:
                later = [Step(at + HEAD_START, act) for at, act in steps]
                steps = self._plan_unnoticed_end() + later
            with ThreadPoolExecutor(len(steps)) as threads:
                list(threads.map(_take, steps))
            calm = CALM if self._random.random() < 0.7 else self._random.uniform(0, 1)
            cancelled.wait(calm if self._history.now() + calm < end else CALM)

    def _plan_round(self) -> list[Step]:
        self._climax = self._random.uniform(1.5, 3.5) * DOWN_AFTER
        self._present = list(self._members)
        # One change at a time, so that of any two running nodes at least one lists the other.
        steps = self._plan_list_change() if self._random.random() < 0.5 else []
        plans = [self._plan_restart, self._plan_freeze, self._plan_cut]
        for plan in self._random.choices(
            plans, [4, 3, 4], k=self._random.randint(0 if steps else 2, 3)
        ):
            steps += plan()
        for name in self._readers.names:
            steps += self._plan_reader_fault(name)
        return steps

    def _span(self) -> tuple[float, float]:
        """When a fault begins, and how long it lasts."""
        end = self._climax + self._random.uniform(-0.1, 0.4)
        if self._random.random() < 0.3:
            end = self._random.uniform(0.1, end)
        start = self._random.uniform(0, end) * self._random.choice([0, 0.3, 1])
        return start, end - start

    def _plan_restart(self) -> list[Step]:
        name = self._random.choice(self._present)
        at, seconds = self._span()
        if self._random.random() < 0.7:  # as a supervisor does it
            at, seconds = max(0, at + seconds - self._random.uniform(0.1, 0.8)), 0
        return [Step(at, partial(self._restart, name, self._some_end(), seconds))]

    def _plan_restart_unaware_of(self, name: str) -> list[Step]:
        """A restarted node knows only its own list, until a node that is not on it calls."""
        other = self._random.choice([each for each in self._present if each != name])
        end, seconds = self._some_end(), self._random.uniform(0.2, 0.8)

        def restart() -> None:
            with self._cutting(name, other, "silent"):
                self._restart(other, end, 0)
                time.sleep(seconds)

        return [Step(self._climax - 0.5, restart)]

    def _some_end(self) -> Callable[[str], None]:
        return self._random.choice([self._nodes.kill, self._nodes.stop])

    def _restart(self, name: str, end: Callable[[str], None], seconds: float) -> None:
        with self._nodes.locks[name]:
            if self._nodes.is_running(name):
                end(name)
                time.sleep(seconds)
                self._nodes.start(name)

    def _plan_freeze(self) -> list[Step]:
        name = self._random.choice(self._present)
        at, seconds = self._span()

        def freeze() -> None:
            with self._nodes.locks[name]:
                if self._nodes.is_running(name):
                    self._nodes.freeze(name, seconds)

        return [Step(at, freeze)]

    def _plan_cut(self) -> list[Step]:
        one, *others = self._random.sample(self._present, len(self._present))
        links = self._random.choice(
            [
                [(one, others[0])],
                [(one, others[0])],
                [(one, others[0]), (others[0], one)],
                [(one, other) for other in others],
                [(other, one) for other in others],
                [link for other in others for link in [(one, other), (other, one)]],
            ]
        )
        how = self._random.choice(["silent", "silent", "mute", "deaf", "reset", "reset"])
        at, seconds = self._span()
        return [Step(at, partial(self._cut, *link, how, seconds)) for link in links]

    def _cut(self, caller: str, callee: str, how: str, seconds: float) -> None:
        with self._cutting(caller, callee, how):
            time.sleep(seconds)

    @contextlib.contextmanager
    def _cutting(self, caller: str, callee: str, how: str) -> Iterator[None]:
        requests, replies = Flow(caller, callee, replies=False), Flow(callee, caller, replies=True)
        detail, cut = {
            "silent": ("silent", self._network.holding(requests, replies)),
            "mute": ("silent for requests", self._network.holding(requests)),
            "deaf": ("silent for replies", self._network.holding(replies)),
            "reset": ("reset over and over", self._network.resetting(caller, callee)),
        }[how]
        with self._history.during(Kind.CUT, caller, callee, detail), cut:
            yield

    def _plan_reader_fault(self, name: str) -> list[Step]:
        """Some are over before the reader's leases are."""
        at, seconds = self._random.uniform(0, self._climax), self._random.uniform(0.1, 1.5)
        cut_off = partial(self._readers.cut_off, name, seconds * NEAR_LEASE)
        freeze = partial(self._readers.freeze, name, seconds * NEAR_LEASE)
        (act,) = self._random.choices(
            [cut_off, freeze, partial(self._readers.restart, name)], [3, 3, 2]
        )
        return [Step(at, act)] if self._random.random() < 0.75 else []

    def _plan_unnoticed_end(self) -> list[Step]:
        """A reader that sees a connection close drops its copies. These readers do not see it.

        It comes first in the round, since copies are few while keys change owners.
        """
        name = self._random.choice([each for each in self._present if self._nodes.is_running(each)])
        end = self._random.choices([self._nodes.kill, self._nodes.stop], [3, 1])[0]
        readers = self._random.sample(self._readers.names, 2)
        seconds = self._random.choice([0, NEAR_LEASE])
        cut_off = partial(self._readers.cut_off, seconds=1.2 * NEAR_LEASE)
        restart = Step(0.01, partial(self._restart, name, end, seconds))
        return [restart, *(Step(0, partial(cut_off, reader)) for reader in readers)]

    def _plan_list_change(self) -> list[Step]:
        """A node joins, leaves or changes weight. Each node hears of it at a time of its own."""
        before, names = self._members, self._history.nodes
        (name,) = self._random.choices(names, [1 if each in before else 2 for each in names])
        steps = []
        if name not in before:
            self._members = before | {name: 1}
            self._present.append(name)
            at = self._random.choice([0, 0, self._span()[0]])
            steps.append(Step(at, partial(self._join, name, self._members)))
            if self._random.random() < 0.7:
                steps += self._plan_restart_unaware_of(name)
        elif len(before) > FEWEST_MEMBERS and self._random.random() < 0.8:
            self._members = {other: before[other] for other in before if other != name}
            steps.append(Step(sum(self._span()), partial(self._leave, name, self._some_end())))
        else:
            self._members = before | {name: 3 - before[name]}
        late = self._random.choice([0.3, 1, 1])  # the share of the nodes that hear after the climax
        for other in sorted(before.keys() & self._members):
            at = self._random.uniform(0, self._climax)
            if self._random.random() < late:
                at = self._climax + self._random.uniform(0.7, 1.3)
            steps.append(Step(at, partial(self._tell, other, self._members)))
        return steps

    def _join(self, name: str, members: Members) -> None:
        with self._nodes.locks[name]:
            self._nodes.give_list(name, members)
            self._nodes.start(name)

    def _leave(self, name: str, end: Callable[[str], None]) -> None:
        with self._nodes.locks[name]:
            end(name)

    def _tell(self, name: str, members: Members) -> None:
        with self._nodes.locks[name]:
            self._nodes.give_list(name, members)


def _take(step: Step) -> None:
    time.sleep(step.at)
    step.act()
