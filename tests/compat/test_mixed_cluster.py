"""A cluster of released and current nodes keeps the same guarantees."""

import pytest
from helpers import GROUP, Origin, value_of

from covey.testing import Cluster

SUITES = ["one_load", "writes", "overtaking", "hot_copies", "handoff"]


@pytest.mark.timeout(600)
@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.parametrize("odd_one", ["released", "current"])
def test_the_release_s_cluster_tests_pass(release, current, mixed_binary, odd_one, suite):
    """In most of those tests node b owns the key, and the others ask it."""
    owner, others = (release, current) if odd_one == "released" else (current, release)
    release.run_tests(
        f"tests/e2e/test_{suite}.py",
        binary=mixed_binary(others, b=owner),
        package=release,
    )


def test_a_rolling_upgrade_keeps_the_entries_and_loses_no_delete(release, current, mixed_binary):
    assert release.number != current.number
    expected = {key: value_of(key) for key in range(300)}
    upgraded = {}
    with Origin() as origin:
        groups = {GROUP: {"source": origin.source(), "ttl": "30d"}}
        with Cluster(groups, settings={"down_after": "20s"}, binary=mixed_binary(release)) as nodes:
            assert nodes["a"].client.get_many(GROUP, expected) == expected
            for key, node in enumerate(nodes):
                upgraded[node.name] = current
                mixed_binary(release, **upgraded)
                node.restart()
                nodes.settle()
                origin[key] = expected[key] = b"changed"
                assert nodes["c"].client.delete(GROUP, key).unreached == []

                for each in nodes:
                    assert each.client.ping()["version"] == upgraded.get(each.name, release).number
                    assert each.client.get_many(GROUP, expected) == expected
                assert origin.loads() == len(expected) + len(upgraded)

            nodes.groups[GROUP]["ttl"] = "1h"
            nodes.reload()
            client = nodes["a"].client
            assert max(client.get_with_meta(GROUP, key).ttl for key in expected) <= 3600
