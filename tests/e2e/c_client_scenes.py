"""What test_c_client.py cannot do in its own process. Usage: SCENE BINARY"""

import contextlib
import functools
import os
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from c_client import CallError, CClient, load
from helpers import GROUP, TIMEOUT

from covey.testing import Cluster, wait_until

LIMIT = 128
ENOUGH = 32  # for a client of one node, with a near cache


@contextlib.contextmanager
def spare_descriptors(count):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (LIMIT, limits[1]))
    taken = []
    with contextlib.suppress(OSError):
        while True:
            taken.append(os.dup(0))
    for _ in range(count):
        os.close(taken.pop())
    try:
        yield
    finally:
        for descriptor in taken:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def works(client):
    """A failure must name its cause, and must not have waited for the timeout."""
    began = time.monotonic()
    try:
        client.get(b"k")
    except CallError as error:
        assert "out of descriptors" in str(error), error
        return False
    finally:
        assert time.monotonic() - began < TIMEOUT / 2
    return True


def first_call(node, open_client):
    outcomes = []
    for spare in range(ENOUGH + 1):
        with spare_descriptors(spare):
            client = open_client(node.endpoint.replace("127.0.0.1", "localhost"))
            client.set_near_cache(1 << 20)
            outcomes.append(works(client))
        assert works(client)
        client.close()
    assert not outcomes[0]
    assert outcomes[-1]


def reconnect(node, open_client):
    client = open_client(node.endpoint)
    outcomes = []
    for spare in range(6):
        assert works(client)
        node.kill()
        with contextlib.suppress(CallError):
            client.ping()  # it lets go of the old connection
        node.start()
        node.client.set(GROUP, "k", b"v")
        with spare_descriptors(spare):
            outcomes.append(works(client))
    assert works(client)
    assert outcomes[-1]


def near_cache(node, open_client):
    for spare in range(7):
        client = open_client(node.endpoint)
        client.ping()
        with spare_descriptors(spare):
            client.set_near_cache(1 << 20)
            assert works(client)
        wait_until(functools.partial(client.is_hit, b"k"), "a near hit")
        client.close()


def many_clients(node, open_client):
    """A client for each thread, all starting at once, until there is no room."""
    for spare in range(20, 100, 8):
        clients = [open_client(node.endpoint) for _ in range(16)]
        with ThreadPoolExecutor(len(clients)) as threads, spare_descriptors(spare):
            assert not all(list(threads.map(works, clients)))
        for client in clients:
            assert works(client)
            client.close()


def fork(node, open_client):
    used, unused = open_client(node.endpoint), open_client(node.endpoint)
    for client in (used, unused):
        client.set_near_cache(1 << 20)
    wait_until(lambda: used.is_hit(b"k"), "a near hit")
    if (child := os.fork()) == 0:
        try:
            used.get(b"k")
        except CallError as error:
            used.close()
            os._exit(not ("forked" in str(error) and unused.get(b"k") == b"v"))
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    used.ping()
    wait_until(lambda: used.is_hit(b"k"), "a near hit")


def main(scene, binary):
    library = load(binary)
    group = {} if scene == "reconnect" else {"near_lease": "300ms"}  # which holds writes at a start
    with Cluster({GROUP: group}, 1, binary=binary) as cluster:
        cluster["a"].client.set(GROUP, "k", b"v")
        globals()[scene](cluster["a"], lambda endpoint: CClient(library, [endpoint]))


if __name__ == "__main__":
    main(*sys.argv[1:])
