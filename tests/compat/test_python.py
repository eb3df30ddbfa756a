"""The release's tests of its Python package stand for programs that were written against it."""

import pytest

SUITES = ["client_api", "client_failover", "client_sharing", "loader", "testing", "vectors"]
# Among its mistakes is an endpoint without tcp://. Today's test of that name has all the others.
NOW_ACCEPTED = [
    "--deselect=bindings/python/tests/test_client_api.py"
    "::test_mistakes_are_refused_before_anything_is_sent"
]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.parametrize("client", ["released", "current"])
def test_each_client_works_with_the_other_s_node(release, current, client, suite):
    package, node = (release, current) if client == "released" else (current, release)
    release.run_tests(
        f"bindings/python/tests/test_{suite}.py",
        # It wants the node to have the client's version.
        "--deselect=bindings/python/tests/test_client_api.py::test_reports",
        *(NOW_ACCEPTED if client == "current" else ()),
        binary=node.binary,
        package=package,
    )
