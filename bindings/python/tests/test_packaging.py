"""The package installs and works away from the checkout, with only what it declares."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.unsanitized

PACKAGE = Path(__file__).parents[1]

PROGRAM = """
import importlib.metadata, importlib.resources, importlib.util, sys, covey, covey.testing
assert covey.__file__.startswith(sys.prefix)
assert importlib.metadata.version("covey-cache") == covey.__version__
assert importlib.resources.files("covey").joinpath("py.typed").is_file()
assert "django" in importlib.metadata.metadata("covey-cache").get_all("Provides-Extra")
assert not importlib.util.find_spec("django")

with covey.Loader("tcp://127.0.0.1:*") as loader:
    loader.group("upper")(bytes.upper)
    source = {"type": "zmq", "endpoint": loader.endpoint}
    with covey.testing.Cluster({"upper": {"source": source}}) as cluster:
        print(cluster.client().get("upper", "installed").decode())
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    """A copy of the package, so that building leaves nothing in the real checkout."""
    build_artifacts = shutil.ignore_patterns("build", "*.egg-info", "__pycache__")
    shutil.copytree(PACKAGE, tmp_path / "checkout/bindings/python", ignore=build_artifacts)
    return tmp_path / "checkout"


def install_and_use(requirement, folder):
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    python = folder / "venv/bin/python"
    run(python, "-m", "pip", "install", requirement, cwd=folder)
    shutil.rmtree(folder / "checkout")
    return run(python, "-I", "-c", PROGRAM, cwd=folder)


def test_a_wheel(checkout, tmp_path):
    run(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        checkout / "bindings/python",
        cwd=tmp_path,
    )
    (wheel,) = tmp_path.glob("covey_cache-*-py3-none-any.whl")
    assert install_and_use(wheel, tmp_path) == "INSTALLED\n"


def test_a_git_url(checkout, tmp_path):
    settings = ["user.name=test", "user.email=test@localhost", "commit.gpgsign=false"]
    git = ["git", *(word for setting in settings for word in ("-c", setting))]
    for command in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "The package"]):
        run(*git, *command, cwd=checkout)
    url = f"git+{checkout.as_uri()}#subdirectory=bindings/python"
    assert install_and_use(url, tmp_path) == "INSTALLED\n"
