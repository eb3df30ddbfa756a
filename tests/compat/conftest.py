"""Every test here runs once for each release that `./dev compat` has built."""

import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from covey.testing import find_binary


@dataclass
class Version:
    """A source tree and the program that was built from it."""

    tree: Path
    binary: Path

    @property
    def number(self):
        return subprocess.check_output([self.binary, "--version"], text=True).split()[-1]

    def run_tests(self, *arguments, binary, package):
        """Runs this tree's tests with that program, and the Python package of that version."""
        source = package.tree / "bindings/python/src"
        options = {
            "cwd": self.tree,
            "env": os.environ
            | {"COVEY_BINARY": str(binary), "PYTHONPATH": str(source), "PYTEST_ADDOPTS": ""},
        }
        where = [sys.executable, "-c", "import covey; print(covey.__file__)"]
        assert subprocess.check_output(where, text=True, **options).startswith(str(source))
        command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-q", *arguments]
        subprocess.run(command, check=True, **options)


def pytest_generate_tests(metafunc):
    folders = [Path(line) for line in os.environ.get("COVEY_RELEASES", "").splitlines()]
    if not folders:
        raise pytest.UsageError("run these tests with ./dev compat")
    releases = [Version(folder, folder / "build/covey") for folder in folders]
    metafunc.parametrize("release", releases, ids=[folder.name for folder in folders])


@pytest.fixture
def current():
    return Version(Path(__file__).parents[2], Path(find_binary()))


@pytest.fixture
def mixed_binary(tmp_path):
    """mixed_binary(default, b=other) gives a program that picks a version by the node's name."""

    def write(default, **versions):
        cases = [(f'*" --node {name}"', version) for name, version in versions.items()]
        lines = [
            f'{pattern}) exec {shlex.quote(str(version.binary))} "$@" ;;'
            for pattern, version in [*cases, ("*", default)]
        ]
        program = tmp_path / "covey"
        program.write_text("\n".join(["#!/bin/sh", 'case "$*" in', *lines, "esac\n"]))
        program.chmod(0o755)
        return program

    return write
