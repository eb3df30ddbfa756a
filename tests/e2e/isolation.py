"""Running one test in a network of its own, where it has every port and its own name server."""

import functools
import os
import subprocess
import sys
from pathlib import Path

from servers import program

INSIDE = "COVEY_TEST_ISOLATED"


def isolated(test):
    """The test makes its servers itself, not in fixtures: those are also set up outside."""

    @functools.wraps(test)
    def run(**fixtures):
        if os.environ.get(INSIDE):
            _set_up_namespace(fixtures["tmp_path"])
            test(**fixtures)
            return
        name = os.environ["PYTEST_CURRENT_TEST"].rsplit(" ", 1)[0]
        pytest = [sys.executable, "-m", "pytest", name, f"--basetemp={fixtures['tmp_path']}/t"]
        done = subprocess.run(
            ["unshare", "--map-root-user", "--mount", "--net", *pytest],
            cwd=Path(__file__).parents[2],
            env=os.environ | {INSIDE: "1", "PYTEST_ADDOPTS": ""},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def _set_up_namespace(folder):
    subprocess.run([program("ip"), "link", "set", "lo", "up"], check=True)
    files = {
        "resolv.conf": "nameserver 127.0.0.1\noptions timeout:1 attempts:1\n",
        "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
        subprocess.run(["mount", "--bind", folder / name, f"/etc/{name}"], check=True)
