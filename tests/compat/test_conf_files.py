"""A release's config files are still good."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing

from covey.testing import Port


def test_the_released_files_pass_check(release, current, tmp_path):
    conf = shutil.copytree(release.tree / "conf", tmp_path / "conf")
    with closing(sqlite3.connect(conf / "scores.db")) as database:
        database.executescript((conf / "scores.sql").read_text())
    (conf / "readers").mkdir()
    (conf / "writers").mkdir()
    for name in ("cluster", "writers/app"):
        subprocess.run([release.binary, "keygen", name], cwd=conf, check=True)
    files = sorted(conf.glob("*.yaml"))
    assert files

    with Port() as closed:  # `check` only warns of a database that is down
        for file in files:
            url = f"{file.stem}://covey@127.0.0.1:{closed.number}/scores"
            environment = os.environ | {"DATABASE_URL": url, "COVEY_TOKEN": "t" * 48}
            subprocess.run([current.binary, "check", file], env=environment, check=True)
