"""A release's triggers, and today's, reach a released node and today's in one cluster."""

from databases import Postgres
from helpers import GROUP, take, wait_for_all

from covey.testing import Cluster


def test_both_nodes_hear_both_kinds_of_trigger(release, current, mixed_binary):
    old, new = (
        (version.tree / "conf" / "notify.sql").read_text() for version in (release, current)
    )
    watch = """DROP TRIGGER covey_rows ON scores; DROP TRIGGER covey_truncate ON scores;
        CALL covey_watch('scores', 'scores_changed', 'name')"""
    with Postgres() as postgres:
        postgres.sql((release.tree / "conf" / "scores.sql").read_text() + old)
        source = postgres.source("SELECT score FROM scores WHERE name = ?", notify="scores_changed")
        binary = mixed_binary(release, b=current)
        settings = {"down_after": "20s"}
        with Cluster({GROUP: {"source": source}}, 2, settings=settings, binary=binary) as nodes:
            keys = [*take(1, nodes.keys_of("a")), *take(1, nodes.keys_of("b"))]
            postgres.sql(f"INSERT INTO scores SELECT unnest(ARRAY{keys}), 0")
            for score, change in enumerate(["", "", new, watch]):
                postgres.sql(f"{change}; UPDATE scores SET score = {score}")
                for key in keys:
                    wait_for_all(nodes, key, b"%d" % score)
