"""Released and current nodes find each other through etcd."""

import contextlib

from discovered import DiscoveredCluster, settle
from servers import Etcd


def test_they_make_one_cluster(release, current, tmp_path):
    with contextlib.ExitStack() as cleanup:
        etcd = cleanup.enter_context(Etcd())
        nodes = []
        for version in (release, current):
            (tmp_path / version.number).mkdir()
            cluster = DiscoveredCluster(version.binary, cleanup, tmp_path / version.number)
            nodes.append(cluster.start(etcd=etcd.url))
        settle(*nodes)
