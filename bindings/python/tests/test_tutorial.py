"""Follows docs/tutorial.md in one shell, on ports of its own."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from covey.testing import Port, find_binary

TUTORIAL = (Path(__file__).parents[3] / "docs/tutorial.md").read_text()
SAVED_FILE = re.compile(r"Save[^`]*? as `(\S+)`[^\n]*\n\n```\w+\n(.*?)```", re.DOTALL)
END = "end of the step: "


def test_each_command_prints_what_the_page_shows(tmp_path):
    with contextlib.ExitStack() as cleanup:
        ports = {usual: cleanup.enter_context(Port()) for usual in ("7001", "7002", "5000", "5001")}
        text = re.sub("|".join(ports), lambda m: ports[m[0]].endpoint.rpartition(":")[2], TUTORIAL)
        files = SAVED_FILE.findall(text)
        assert len(files) == len(re.findall("```(python|yaml)", text))
        for name, content in files:
            (tmp_path / name).write_text(content)
        folders = [Path(find_binary()).parent, Path(sys.executable).parent, os.environ["PATH"]]
        shell = subprocess.Popen(
            ["bash"],
            cwd=tmp_path,
            env=os.environ | {"PATH": ":".join(map(str, folders)), "no_proxy": "*"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        cleanup.enter_context(shell)
        cleanup.callback(os.killpg, shell.pid, signal.SIGKILL)

        session = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
        for step in re.split(r"(?m)^\$ ", session)[1:]:
            command, shown = step.split("\n", 1)
            assert run(shell, command) == (shown, 0), command


def run(shell, command):
    """What the command prints, and its status."""
    print(f'{command}\necho "{END}$?"', file=shell.stdin, flush=True)
    printed = ""
    while END not in printed:
        line = shell.stdout.readline()
        assert line, "the shell has exited"
        printed += line
    output, _, status = printed.partition(END)
    return output, int(status)
