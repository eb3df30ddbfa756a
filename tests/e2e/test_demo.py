"""./dev demo, with the program under test. No other test may use its ports."""

import fcntl
import os
import re
import shlex
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PORTS = (7001, 7002, 7003, 8001)


def listen(port):
    return socket.create_server(("127.0.0.1", port))


def ports_are_free():
    try:
        for port in PORTS:
            listen(port).close()
    except OSError:
        return False
    return True


@pytest.fixture
def demo(tmp_path):
    """Runs the demo, one test at a time, and afterwards ends whatever it left running."""
    program = os.environ.get("COVEY_BINARY", str(ROOT / "build" / "covey"))
    groups = []

    def run(*arguments, program=program):
        process = subprocess.Popen(
            ["bash", ROOT / "dev", "demo", *arguments],
            env={**os.environ, "COVEY_BINARY": program, "TMPDIR": str(tmp_path)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        groups.append(process.pid)
        output, _ = process.communicate(timeout=120)
        return process.returncode, output

    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield run
        for group in groups:
            with suppress(ProcessLookupError):
                os.killpg(group, signal.SIGKILL)


def test_it_shows_each_step_and_stops_its_nodes(demo, tmp_path):
    code, output = demo()
    assert code == 0, output
    cluster, miss, peer_hit, not_found, stampede, near, end = output.split("==> ")[1:]
    assert "3 of 3 up" in cluster
    assert re.search(r"^Tom +c +source .* 630$", miss, re.MULTILINE)
    assert "so far: 1\n" in miss
    assert re.search(r"^Tom +c +peer .* 630$", peer_hit, re.MULTILINE)
    assert "so far: 1\n" in peer_hit
    assert '"Nobody" was not found' in not_found
    assert "60 clients got 567\n" in stampede
    assert "for all of them: 1\n" in stampede
    hits = int(re.search(r"got 630\. Reads: 100000, of them near hits: (\d+)\n", near)[1])
    gets = int(re.search(r"nodes saw meanwhile: (\d+)\n", near)[1])
    assert hits > gets > 0
    assert "got 700. Reads: 1, of them near hits: 0\n" in near
    assert "have stopped" in end
    assert ports_are_free()
    assert not list(tmp_path.iterdir())


def test_keep_leaves_nodes_on_which_its_advice_works(demo):
    code, output = demo("--keep")
    assert code == 0, output
    *commands, stop = re.findall(r"^  (.+)$", output.split("==> ")[-1], re.MULTILINE)
    answers = [subprocess.check_output(shlex.split(line), text=True) for line in commands]
    assert "589" in answers[0]

    subprocess.run(["bash", "-c", stop], check=True)
    deadline = time.monotonic() + 60
    while any(is_running(pid) for pid in stop.split()[1:]):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert ports_are_free()


def test_a_program_from_elsewhere_shows_all_but_the_near_cache(demo, binary, tmp_path):
    (tmp_path / "covey").symlink_to(binary)
    code, output = demo(program=str(tmp_path / "covey"))
    assert code == 0, output
    assert "Left out, as there is no" in output
    assert "have stopped" in output


def is_running(pid):
    """An orphan may stay a zombie for good in a container."""
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def test_a_taken_port_is_named(demo):
    with listen(7002):
        code, output = demo()
    assert code == 1
    assert "port 7002 is taken" in output
    assert "==>" not in output


def test_nodes_that_cannot_start_end_it_with_their_logs(demo):
    code, output = demo(program="/no/such/covey")
    assert code == 1
    assert "a node has stopped" in output
    assert "/no/such/covey: No such file" in output
