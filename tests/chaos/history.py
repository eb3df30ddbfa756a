"""What happened in a run. Times are seconds on the driver's clock.

A request or a fault is stamped before it begins and after it has ended, so a slow driver only ever
makes it look longer. That can hide a violation, but never makes one up.
"""

import contextlib
import enum
import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

LEAST_STALL = 0.25
UNKNOWN_NODE = ""
NOTIFY = "NOTIFY"  # the operation of a write that goes to the database, and to no node


class Key(NamedTuple):
    group: str
    name: bytes


@dataclass(slots=True, eq=False)
class Request:
    node: str
    operation: str
    start: float
    timeout: float
    end: float = math.inf  # of its first reply
    status: str = "no reply"
    replies: int = 0


@dataclass(slots=True, eq=False)
class Write:
    """Whatever must end a key's old value. The source had reached `versions` before it was sent."""

    request: Request
    versions: dict[Key, int]
    unreached: frozenset[str] = frozenset()


class Increment(NamedTuple):
    """A swap that put a new number in place of another. No number is stored twice."""

    write: Write
    replaced: int


class Value(NamedTuple):
    """What a read was given. A not-found counts as the last version in which the key was absent."""

    version: int
    set_by: Write | None = None  # None if it was loaded or computed


@dataclass(slots=True, eq=False)
class Read:
    """One key of a request that was answered with a value or with not-found."""

    request: Request
    key: Key
    value: Value | None  # None if neither the source nor a set ever gave these bytes for the key
    via: str = ""


class Kind(enum.Enum):
    """The values say it of `Fault.node` and `Fault.other`."""

    KILLED = "{} is killed"
    STOPPING = "{} stops in good order"
    DOWN = "{} is not running"
    STARTING = "{} starts"
    FROZEN = "{} is frozen"
    CUT = "the link from {} to {} is"
    UNLISTED = "{} does not list {}"
    RELOADING = "{} reloads"
    STALL = "the driver, and so every link, gets no CPU"
    READER_KILLED = "the reader {} is killed, and starts again"
    READER_FROZEN = "the reader {} is frozen"
    READER_CUT = "the reader {} is cut off"


@dataclass(slots=True, eq=False)
class Fault:
    kind: Kind
    start: float
    end: float = math.inf
    node: str = ""
    other: str = ""
    detail: str = ""

    def overlaps(self, start: float, end: float) -> bool:
        return self.start <= end and start <= self.end


@dataclass
class History:
    """Any thread may append to the lists."""

    nodes: list[str]
    requests: list[Request] = field(default_factory=list)
    reads: list[Read] = field(default_factory=list)
    # Of a near hit, `request.node` is the node that leased the copy, and `via` is the reader.
    near_hits: list[Read] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    increments: list[Increment] = field(default_factory=list)
    tokens: list[tuple[Request, bytes]] = field(default_factory=list)
    fills: Counter[bool] = field(default_factory=Counter)  # by whether they were kept
    faults: list[Fault] = field(default_factory=list)
    heard_until: float = math.inf  # when the clients last looked for replies
    began: float = field(default_factory=time.monotonic)
    began_on_wall_clock: float = field(default_factory=time.time)  # to find a moment in the logs

    def now(self) -> float:
        return time.monotonic() - self.began

    def begin(self, kind: Kind, node: str, other: str = "", detail: str = "") -> Fault:
        """Records a fault that lasts until its `end` is set."""
        fault = Fault(kind, self.now(), node=node, other=other, detail=detail)
        self.faults.append(fault)
        return fault

    def note_delay(self, seconds: float) -> None:
        """The driver was this late just now. The links pass through it, so they were too."""
        if seconds > LEAST_STALL:
            now = self.now()
            self.faults.append(Fault(Kind.STALL, now - seconds, now))

    @contextlib.contextmanager
    def during(self, kind: Kind, node: str, other: str = "", detail: str = "") -> Iterator[None]:
        fault = self.begin(kind, node, other, detail)
        yield
        fault.end = self.now()
