"""A C program that was built with a release runs with today's library."""

import os
import subprocess
from pathlib import Path

from covey.testing import Port


def exported(version):
    library = version.binary.with_name("libcovey.so")
    table = subprocess.check_output(["nm", "--dynamic", "--defined-only", library], text=True)
    return {line.split()[-1] for line in table.splitlines()}


def test_no_symbol_is_lost(release, current):
    assert "covey_node_get" in exported(release)
    assert exported(release) <= exported(current)


def test_a_program_built_with_the_release_runs_unchanged(release, current, tmp_path):
    program, source = tmp_path / "program", Path(__file__).with_name("program.c")
    flags = [f"-I{release.tree}/include", f"-L{release.binary.parent}", "-lcovey"]
    subprocess.run([os.environ.get("CC", "cc"), source, "-o", program, *flags], check=True)

    for version in (release, current):
        with Port() as port:
            environment = os.environ | {"LD_LIBRARY_PATH": str(version.binary.parent)}
            output = subprocess.check_output([program, port.endpoint], env=environment, text=True)
        assert output == f"{version.number} works\n"
