"""The files in conf/ do what their comments say. cluster.yaml is run by test_demo.py."""

import re
import sqlite3
import subprocess
import sys
import textwrap
import time
from contextlib import closing
from pathlib import Path

import pytest

CONF = Path(__file__).parents[2] / "conf"


@pytest.fixture
def serve(binary, cleanup, tmp_path):
    """serve(name) runs a copy of a file with sockets in tmp_path for its ports, and gives it."""

    def start(name):
        text = re.sub(r"tcp://127.0.0.1:", f"ipc://{tmp_path}/", (CONF / name).read_text())
        (tmp_path / name).write_text(text)
        spawn(cleanup, binary, "serve", tmp_path / name)
        await_socket(tmp_path / "7001")
        return text

    return start


@pytest.fixture
def ask(binary, tmp_path):
    flags = ["--endpoint", f"ipc://{tmp_path}/7001", "--timeout", "30s"]
    return lambda *words: subprocess.check_output([binary, *words, *flags], text=True)


def spawn(cleanup, *command):
    cleanup.callback(cleanup.enter_context(subprocess.Popen(command)).terminate)


def await_socket(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline, f"nothing listens on {path}"
        time.sleep(0.02)


def test_single_serves_rows_and_keeps_what_is_set(serve, ask, tmp_path):
    with closing(sqlite3.connect(tmp_path / "scores.db")) as database:
        database.executescript((CONF / "scores.sql").read_text())
    text = serve("single.yaml")
    row = ask("get", "players", "Tom")
    assert row == '{"name":"Tom","score":630}'
    assert row in text
    ask("set", "sessions", "id", "data")
    assert ask("get", "sessions", "id") == "data"


def test_loader_works_with_the_program_in_its_comment(serve, ask, cleanup, tmp_path):
    text = serve("loader.yaml")
    comment = text[text.index("#   import covey") : text.index("\nnodes:")]
    program = textwrap.dedent(re.sub(r"(?m)^#", "", comment))
    spawn(cleanup, sys.executable, "-c", program)
    await_socket(tmp_path / "7100")
    assert ask("get", "users", "42") == "user 42"
