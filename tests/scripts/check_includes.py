"""Checks that includes in src/ point down and close no cycle.

The order of the folders is the table in docs/architecture.md. A source file and its header count
as one module. A header that says "Private to src/FOLDER" may be included in that folder only.

Usage: check_includes.py [ROOT]
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Graph = dict[str, set[str]]


def read_rows(root: Path) -> dict[str, int]:
    """Each folder's row, counting from the top."""
    table = (root / "docs/architecture.md").read_text()
    cells = re.findall(r"^\| ((?:`src/\w+`(?:, )?)+) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"src/(\w+)", cell)}


def read_includes(source: Path) -> Iterator[tuple[Path, Path]]:
    """Each file of the project that a file includes, both relative to src/."""
    for path in sorted(source.rglob("*.[ch]")):
        for name in re.findall(r'^\s*#\s*include\s*["<](.+?)[">]', path.read_text(), re.MULTILINE):
            for included in (path.parent / name).resolve(), (source / name).resolve():
                if included.is_file() and included.is_relative_to(source):
                    yield path.relative_to(source), included.relative_to(source)
                    break


def find_cycle(graph: Graph, kind: str) -> Iterator[str]:
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield f"a cycle of {kind}: {' includes '.join(reversed(error.args[1]))}"


def find_faults(root: Path) -> Iterator[str]:
    source = (root / "src").resolve()
    rows = read_rows(root)
    folders: Graph = {}
    modules: Graph = {}
    for name in sorted({path.relative_to(source).parts[0] for path in source.rglob("*.[ch]")}):
        if name not in rows:
            yield f"src/{name} is not in the table of docs/architecture.md"
    for path, included in read_includes(source):
        folder, other = path.parts[0], included.parts[0]
        if path.with_suffix("") != included.with_suffix(""):
            modules.setdefault(str(path.with_suffix("")), set()).add(str(included.with_suffix("")))
        if folder == other:
            continue
        folders.setdefault(folder, set()).add(other)
        if folder in rows and other in rows and rows[other] < rows[folder]:
            yield f"src/{path} includes {included}, from a row above its own"
        if re.search(rf"Private\W+to\W+src/{other}\b", (source / included).read_text()):
            yield f"src/{path} includes {included}, which is private to src/{other}"
    yield from find_cycle(folders, "folders")
    yield from find_cycle(modules, "files")


def main() -> int:
    faults = list(find_faults(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
