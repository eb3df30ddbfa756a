"""The files in conf/ do what their comments say. Other tests run those that need a server."""

import re
import sqlite3
import subprocess
import sys
import textwrap
import time
from contextlib import closing
from pathlib import Path

import pytest

from covey.testing import Port

CONF = Path(__file__).parents[2] / "conf"


@pytest.fixture
def serve(binary, cleanup, tmp_path):
    """serve(name) runs a copy of a file with sockets in tmp_path for its ports, and gives it."""

    def start(name, web_port=None):
        text = re.sub(r"tcp://127.0.0.1:", f"ipc://{tmp_path}/", (CONF / name).read_text())
        text = text.replace("127.0.0.1:8080", f"127.0.0.1:{web_port}")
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


def test_dir_serves_the_files_beside_it(serve, ask, tmp_path):
    (tmp_path / "scores.sql").write_text("a file")
    serve("dir.yaml")
    assert ask("get", "files", "scores.sql") == "a file"


def test_http_works_with_the_server_in_its_comment(serve, ask, cleanup):
    port = cleanup.enter_context(Port()).number
    words = re.search(r"python3 (.*)", serve("http.yaml", port))[1].replace("8080", str(port))
    command = [sys.executable, "-u", *words.split()]
    server = subprocess.Popen(command, cwd=CONF.parent, stdout=subprocess.PIPE)
    cleanup.callback(cleanup.enter_context(server).terminate)
    assert b"Serving" in server.stdout.readline()
    assert ask("get", "files", "scores.sql") == (CONF / "scores.sql").read_text()


def test_loader_works_with_the_program_in_its_comment(serve, ask, cleanup, tmp_path):
    text = serve("loader.yaml")
    comment = text[text.index("#   import covey") : text.index("\nnodes:")]
    program = textwrap.dedent(re.sub(r"(?m)^#", "", comment))
    spawn(cleanup, sys.executable, "-c", program)
    await_socket(tmp_path / "7100")
    assert ask("get", "users", "42") == "user 42"
