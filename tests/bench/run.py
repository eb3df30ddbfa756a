"""Measures Covey beside its peers. `./dev bench` installs them and runs this."""

import argparse
import re
import sys
from pathlib import Path

from report import chart, show, tables
from scenarios import SCENARIOS

PAGE = Path(__file__).parents[2] / "docs/performance.md"


def read_plan():
    parser = argparse.ArgumentParser(prog="./dev bench", description=__doc__)
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="SCENARIO", help=f"some of {', '.join(SCENARIOS)}")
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
    add("--write", action="store_true", help=f"rewrites the tables and chart of {PAGE.name}")
    plan = parser.parse_args()
    if unknown := set(plan.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {unknown.pop()}")
    if plan.write and (plan.scenarios or plan.shrink != 1):
        parser.error("--write needs every scenario, at full size")
    if missing := [path for path in plan.traces if not path.is_file()]:
        parser.error(f"there is no file {missing[0]}")
    plan.scaled = lambda count: max(count // plan.shrink, 1)
    return plan


def main():
    plan = read_plan()
    rows = []
    for name in plan.scenarios or SCENARIOS:
        for row in SCENARIOS[name](plan):
            values = ", ".join(f"{name} {show(value)}" for name, value in row.values.items())
            print(f"{row.title}: {values}", file=sys.stderr, flush=True)
            rows.append(row)
    print(f"\n{tables(rows)}")
    if plan.write:
        between = r"(?s)(?<=<!-- tables -->\n).*(?=<!-- end of tables -->)"
        PAGE.write_text(re.sub(between, lambda _: tables(rows), PAGE.read_text()))
        PAGE.with_suffix(".svg").write_text(chart(rows))


if __name__ == "__main__":
    main()
