"""The release's tests of its Python package stand for programs that were written against it."""

import dataclasses
import shutil

import pytest

SUITES = ["client_api", "client_failover", "client_sharing", "loader", "testing", "vectors"]

# Edits to the release's tests, for today's package. Deselecting would lose their other checks.
AMENDMENTS = {
    # An endpoint without tcp:// was an error, and is now accepted.
    "test_client_api.py": ('connect("localhost:7001")', 'connect("localhost")'),
    # A write now has the option `meta`, which a released node ignores.
    "test_vectors.py": (
        'del options["timeout_ms"]',
        'del options["timeout_ms"]; name in ("set", "delete") and options.pop("meta")',
    ),
    # The fake node answers no ping. The client now holds back a set until its greeting, a ping with
    # an option, is answered, as every real node does.
    "conftest.py": (
        """            if request != ["ping"]:\n""",
        """            if request == ["ping", {"goodbye": True}]:
                self.socket.send_multipart([sender, msgpack.packb([request_id, "ok", {}])])
            elif request != ["ping"]:\n""",
    ),
}


def amended(release, folder):
    """A copy of the release with AMENDMENTS made."""
    shutil.copytree(release.tree, folder, ignore=shutil.ignore_patterns("build", "__pycache__"))
    for name, (old, new) in AMENDMENTS.items():
        path = folder / "bindings/python/tests" / name
        path.write_text(path.read_text().replace(old, new))
    return dataclasses.replace(release, tree=folder)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.parametrize("client", ["released", "current"])
def test_each_client_works_with_the_other_s_node(release, current, client, suite, tmp_path):
    package, node = (release, current) if client == "released" else (current, release)
    tests = release if client == "released" else amended(release, tmp_path / "release")
    tests.run_tests(
        f"bindings/python/tests/test_{suite}.py",
        # It wants the node to have the client's version.
        "--deselect=bindings/python/tests/test_client_api.py::test_reports",
        binary=node.binary,
        package=package,
    )
