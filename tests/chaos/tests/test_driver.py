"""The parts that feed the checker, and the whole tool on real nodes."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from chaos.__main__ import too_few
from chaos.checker import Verdict
from chaos.history import Key, Request, Value, Write
from chaos.source import Source

TESTS = Path(__file__).parents[2]


@pytest.fixture
def folder():
    """Unlike tmp_path, the account that runs PostgreSQL can enter it."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name)


def test_a_skipped_delete_fails_the_run(folder):
    done = subprocess.run(
        [sys.executable, "-m", "chaos", "1", "--seed=1", "--skip-deletes"],
        env=os.environ | {"TMPDIR": str(folder), "PYTHONPATH": _python_path()},
        capture_output=True,
        text=True,
        check=False,
    )

    assert done.returncode == 1, done.stdout + done.stderr
    assert re.search(r"^violations: .*an old value", done.stdout, re.M), done.stdout + done.stderr
    assert re.search(r"^violations: .*an old near copy", done.stdout, re.M), done.stdout
    assert any(line.startswith(">") and "delete on" in line for line in done.stdout.splitlines())
    (kept,) = folder.iterdir()
    assert f"Failed with --seed 1. Logs: {kept}" in done.stdout
    assert "is serving" in (kept / "a.log").read_text()


def test_a_run_with_no_near_hits_has_shown_too_little():
    lacking = too_few(Verdict(), seconds=30)

    assert "near hits judged of slow-python" in lacking
    assert "near hits judged against a NOTIFY" in lacking


def test_the_source_knows_only_the_bytes_that_were_given_for_the_key():
    key, *others = Key("things", b"key"), Key("things", b"other"), Key("other", b"key")
    with Source([key, *others], set(), seed=1) as source:
        write = Write(Request("a", "set", 0, 1), {key: source.commit(key, present=True)})
        data = source.value_to_set(key, write)

    assert source.recognise(key, data) == Value(write.versions[key], write)
    for wrong in (b"", data[:-1], data + b"\0", data[:-1] + bytes([data[-1] ^ 1])):
        assert source.recognise(key, wrong) is None
    for other in others:
        assert source.recognise(other, data) is None


def _python_path():
    inherited = os.environ.get("PYTHONPATH", "")
    return os.pathsep.join(filter(None, [str(TESTS), str(TESTS / "e2e"), inherited]))
