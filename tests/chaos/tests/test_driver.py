"""The parts that feed the checker, and the whole tool on real nodes."""

import os
import subprocess
import sys
from pathlib import Path

from chaos.history import Key, Request, Value, Write
from chaos.source import Source

TESTS = Path(__file__).parents[2]


def test_a_skipped_delete_fails_the_run(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "chaos", "1", "--seed=1", "--skip-deletes"],
        env=os.environ | {"TMPDIR": str(tmp_path), "PYTHONPATH": _python_path()},
        capture_output=True,
        text=True,
        check=False,
    )

    assert done.returncode == 1, done.stdout + done.stderr
    assert "an old value for" in done.stdout, done.stdout + done.stderr
    assert any(line.startswith(">") and "delete on" in line for line in done.stdout.splitlines())
    (kept,) = tmp_path.iterdir()
    assert f"Failed with --seed 1. Logs: {kept}" in done.stdout
    assert "is serving" in (kept / "a.log").read_text()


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
