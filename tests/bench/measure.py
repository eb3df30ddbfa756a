"""What the scenarios share: rows, filled servers, and medians of runs that take turns."""

import contextlib
import statistics
from dataclasses import dataclass

from covey.testing import wait_until

KEYS = 100_000
KIB, MIB = 1 << 10, 1 << 20
NEAR_LEASE = "1s"


@dataclass
class Row:
    table: str
    title: str
    values: dict


@contextlib.contextmanager
def running(kinds, keys=KEYS, **options):
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(kind(**options)) for kind in kinds]
        for server in servers:
            server.fill(keys)
        yield servers


class Medians(dict):
    """The median of each name's samples, which are kept: those of one round make a pair."""

    def __init__(self, samples):
        super().__init__({name: statistics.median(each) for name, each in samples.items()})
        self.samples = samples

    def ratios(self, ours, theirs):
        return [a / b for a, b in zip(self.samples[ours], self.samples[theirs], strict=True)]


def in_turn(plan, measures, merit):
    """Runs each (name, function) once in every round, and gives each name's results.

    Of two with one name, the one whose results have the higher median merit counts.
    """
    rounds = [[measure() for _, measure in measures] for _ in range(plan.rounds)]
    results = [(name, [each[at] for each in rounds]) for at, (name, _) in enumerate(measures)]
    best = dict(sorted(results, key=lambda pair: statistics.median(map(merit, pair[1]))))
    return {name: best[name] for name, _ in measures}


def medians(plan, measures):
    return Medians(in_turn(plan, measures, float))


def percentile(samples, share):
    return sorted(samples)[int(share * len(samples))]


def keep_copies(client, group, batches):
    """Reads until the client's near cache has every key."""

    def has_all():
        for batch in batches:
            client.get_many(group, batch)
        return client.near_stats()["entries"] >= sum(map(len, batches))

    wait_until(has_all, "the near cache to fill")
