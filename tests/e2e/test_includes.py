"""The lint of includes finds each kind of fault, in a copy of the real tree."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def tree(tmp_path):
    for folder in "src", "docs":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    return tmp_path


def check(root):
    script = ROOT / "tests/scripts/check_includes.py"
    done = subprocess.run(
        [sys.executable, script, root], capture_output=True, text=True, check=False
    )
    return done.returncode, done.stderr


def test_the_tree_passes(tree):
    assert check(tree) == (0, "")


@pytest.mark.parametrize(
    ("added", "fault"),
    [
        ({"cache/read.c": "service/get.h"}, "from a row above its own"),
        ({"http/keys.c": "node/state.h"}, "from a row above its own"),
        ({"store/store.c": "../cache/answer.h"}, "from a row above its own"),
        ({"service/get.c": "cluster/components.h"}, "private to src/cluster"),
        ({"node/node.c": "server/dispatch.h"}, "private to src/server"),
        ({"http/keys.c": "server/front.h", "server/auth.c": "http/gateway.h"}, "cycle of folders"),
        ({"cluster/change.c": "cluster/invalidate.h"}, "cycle of files"),
        ({"extra/extra.c": "base/list.h"}, "src/extra is not in the table"),
    ],
)
def test_a_fault_is_found(tree, added, fault):
    for name, included in added.items():
        path = tree / "src" / name
        path.parent.mkdir(exist_ok=True)
        with path.open("a") as file:
            file.write(f'#include "{included}"\n')

    status, output = check(tree)

    assert status == 1
    assert fault in output
