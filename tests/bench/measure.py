"""What the scenarios share: rows, filled servers, and medians of runs that take turns."""

import contextlib
import statistics
from collections import defaultdict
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


def medians(plan, measures):
    """`measures` are (name, function). Of two with one name, the higher median counts."""
    samples = defaultdict(list)
    for _ in range(plan.rounds):
        for index, (_, measure) in enumerate(measures):
            samples[index].append(measure())
    best = {}
    for index, (name, _) in enumerate(measures):
        median = statistics.median(samples[index])
        best[name] = max(median, best.get(name, median))
    return best


def percentile(samples, share):
    return sorted(samples)[int(share * len(samples))]


def keep_copies(client, group, batches):
    """Reads until the client's near cache has every key."""

    def has_all():
        for batch in batches:
            client.get_many(group, batch)
        return client.near_stats()["entries"] >= sum(map(len, batches))

    wait_until(has_all, "the near cache to fill")
