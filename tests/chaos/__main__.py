"""Runs real nodes under random faults, and checks what their clients were told."""

import argparse
import contextlib
import itertools
import random
import shutil
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from databases import Postgres

from covey import CoveyError
from covey.testing import Cluster, ClusterError

from . import checker, report
from .clients import Clients
from .connections import Connections
from .faults import DOWN_AFTER, Faults
from .gateways import Gateways
from .groups import FAILING_GROUPS, GROUPS, KEYS, SOURCELESS_GROUPS
from .history import NOTIFY, History
from .nodes import Nodes
from .readers import NetworkWithReaders, ReaderError, Readers, reader_names
from .source import Source
from .table import Table

NODES = "abcde"
WARM_UP = 5.0  # the longest that the faults wait for every reader to have copies
SETTINGS = {"workers": 2, "down_after": f"{DOWN_AFTER * 1000:.0f}ms", "handoff_time": "2s"}
# A run that checks less than this for each second has shown nothing.
LEAST_COUNTS = {
    checker.READS_AFTER_WRITES: 50,
    checker.WRITES_JUDGED: 2,
    checker.FILLS_KEPT: 1,
    checker.INCREMENTS_JUDGED: 0.5,
}
# The same for near hits: of each reader, and after each kind of write.
LEAST_HITS_BY_A_READER = 0.2
LEAST_HITS_AFTER_A_KIND = 0.1
NEAR_WRITES = "set", "delete", "flush", "swap", "PUT", "DELETE", NOTIFY


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./dev chaos", description=__doc__)
    parser.add_argument(
        "seconds", nargs="?", type=positive, default=60, help="how long to go on (default 60)"
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=random.randrange(1_000_000),
        help="plans the same faults as an earlier run; their exact timing will differ",
    )
    parser.add_argument(
        "--skip-deletes",
        action="store_true",
        help="record some deletes as done without sending them, to see the run fail",
    )
    return parser.parse_args()


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def play(arguments: argparse.Namespace, history: History, folder: Path) -> None:
    """Raises ClusterError if a node dies by itself or the cluster does not settle."""
    with contextlib.ExitStack() as stack:
        enter, seed = stack.enter_context, arguments.seed
        source = enter(Source(list(itertools.chain(*KEYS.values())), FAILING_GROUPS, seed))
        table = Table(enter(Postgres()).url, KEYS["notified"], source, history)
        stack.callback(table.close)
        groups = {name: group | {"source": source.settings()} for name, group in GROUPS.items()}
        groups["notified"]["source"] = table.settings()
        for name in SOURCELESS_GROUPS:
            del groups[name]["source"]
        cluster = Cluster(groups, history.nodes, settings=SETTINGS, directory=folder)
        enter(network := NetworkWithReaders(cluster, history.note_delay))
        gateways = enter(Gateways(cluster, history))
        stack.callback(cluster.close)
        readers = Readers(cluster, network, source, history)
        stack.callback(readers.close)
        faults = Faults(Nodes(cluster, network, history), readers, network, history, seed)
        faults.start_members()
        cluster.settle()
        readers.start()

        connections = enter(Connections({node.name: node.endpoint for node in cluster}, history))
        deadline = history.now() + WARM_UP
        clients = Clients(
            connections, gateways, source, table, history, seed, skip_deletes=arguments.skip_deletes
        )
        clients.run_until(lambda: history.now() > deadline or readers.have_all_hit())
        cancelled = threading.Event()
        thread = enter(ThreadPoolExecutor(1))
        stack.callback(cancelled.set)
        faulting = thread.submit(faults.run, arguments.seconds, cancelled)
        clients.run_until(faulting.done)
        clients.read_everything()
        faulting.result()
        cluster.settle()


def too_few(verdict: checker.Verdict, seconds: int) -> list[str]:
    least = {name: rate * seconds for name, rate in LEAST_COUNTS.items()}
    for name in reader_names():
        least[checker.NEAR_HITS_BY.format(name)] = LEAST_HITS_BY_A_READER * seconds
    for operation in NEAR_WRITES:
        least[checker.NEAR_HITS_AFTER.format(operation)] = int(LEAST_HITS_AFTER_A_KIND * seconds)
    return [name for name, count in least.items() if verdict.counts[name] < count]


def main() -> int:
    arguments = parse_arguments()
    print(f"Chaos for {arguments.seconds} s with --seed {arguments.seed}", flush=True)
    folder = Path(tempfile.mkdtemp(prefix="covey-chaos-"))
    history = History(list(NODES))
    problems = []
    try:
        play(arguments, history, folder)
    except (ClusterError, CoveyError, ReaderError, TimeoutError) as error:
        problems.append(str(error))
    except KeyboardInterrupt:
        problems.append("interrupted")

    verdict = checker.check(history)
    print(*report.counts(history, verdict), sep="\n")
    problems += [f"too few {name}" for name in too_few(verdict, arguments.seconds)]
    if verdict.violations:
        print(*report.violations(history, verdict), sep="\n")
        everything = "\n".join(report.violations(history, verdict, most=200))
        (folder / "violations.txt").write_text(everything + "\n")
    if problems or verdict.violations:
        print("", *problems, f"Failed with --seed {arguments.seed}. Logs: {folder}", sep="\n")
        return 1
    shutil.rmtree(folder)
    print("No violations")
    return 0


if __name__ == "__main__":
    sys.exit(main())
