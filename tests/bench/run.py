"""Measures Covey beside its peers. `./dev bench` installs them and runs this."""

import argparse
import re
import sys
from pathlib import Path

import client_rates
import memory_use
import scenarios
import whole_job
import write_costs
from report import chart, tables

PAGE = Path(__file__).parents[2] / "docs/performance.md"
# Each part has a place of its own on the page.
PARTS = {
    "job": whole_job.SCENARIOS,
    "clients": client_rates.SCENARIOS,
    "writer": write_costs.SCENARIOS,
    "nodes": scenarios.SCENARIOS,
    "memory": memory_use.SCENARIOS,
}
SCENARIOS = {scenario.__name__: scenario for part in PARTS.values() for scenario in part}


def read_plan():
    parser = argparse.ArgumentParser(prog="./dev bench", description=__doc__)
    add = parser.add_argument
    names = f"some of {', '.join(SCENARIOS)}; or clients, nodes or memory, for all about those"
    add("names", nargs="*", metavar="SCENARIO", help=names)
    add("--rounds", type=int, default=5, help="how many runs each median is of")
    add("--seconds", type=float, default=1.5, help="the length of a run")
    add("--shrink", type=int, default=1, help="divides every count of keys, for a quick look")
    add(
        "--trace",
        dest="traces",
        type=Path,
        action="append",
        default=[],
        help="a file of big-endian 32-bit keys, perhaps in xz, for the eviction scenario",
    )
    add("--write", action="store_true", help=f"rewrites their tables in {PAGE.name}")
    plan = parser.parse_args()
    if unknown := set(plan.names) - {*SCENARIOS, *PARTS}:
        parser.error(f"there is no scenario {unknown.pop()}")
    plan.names = plan.names or list(PARTS)
    if plan.write and (set(plan.names) - set(PARTS) or plan.shrink != 1):
        parser.error(f"--write needs some of {', '.join(PARTS)}, at full size")
    if missing := [path for path in plan.traces if not path.is_file()]:
        parser.error(f"there is no file {missing[0]}")
    plan.scaled = lambda count: max(count // plan.shrink, 1)
    return plan


def run(plan, name):
    for scenario in PARTS.get(name) or [SCENARIOS[name]]:
        for row in scenario(plan):
            print(tables([row]).splitlines()[2], file=sys.stderr, flush=True)
            yield row


def write(part, rows):
    between = rf"(?s)(?<=<!-- {part} -->\n).*(?=<!-- end of {part} -->)"
    PAGE.write_text(re.sub(between, lambda _: tables(rows), PAGE.read_text()))
    if part == "nodes":
        PAGE.with_suffix(".svg").write_text(chart(rows))


def main():
    plan = read_plan()
    rows = []
    for name in plan.names:
        found = list(run(plan, name))
        if plan.write:
            write(name, found)
        rows += found
    print(f"\n{tables(rows)}")


if __name__ == "__main__":
    main()
