"""A throwaway cluster of real Covey processes, for tests."""

from ._cluster import Cluster
from ._node import ClusterError, Node
from ._support import Port, find_binary, wait_until

__all__ = ["Cluster", "ClusterError", "Node", "Port", "find_binary", "wait_until"]
