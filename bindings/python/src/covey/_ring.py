"""The consistent-hash ring, computed exactly as the nodes compute it."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping

from xxhash import xxh3_64_intdigest

from ._protocol import Key, key_bytes


class Ring:
    """Says which node owns a key. `weights` maps the name of each live node to its weight."""

    def __init__(self, weights: Mapping[str, int], ring_points: int = 1024) -> None:
        # Python orders text by code point, which is the order of its UTF-8 bytes.
        points = sorted(
            (xxh3_64_intdigest(f"{name}#{index}".encode()), name)
            for name, weight in weights.items()
            for index in range(ring_points * weight)
        )
        if not points:
            raise ValueError("a ring needs a node with a weight above 0")
        self._positions = [position for position, _ in points]
        # Keys past the last point wrap around to the first, hence the extra name.
        self._names = [name for _, name in points] + [points[0][1]]

    def owner(self, key: Key) -> str:
        """The name of the node with the first point at or after the key."""
        return self._names[bisect_left(self._positions, xxh3_64_intdigest(key_bytes(key)))]

    def _owners(self, keys: Iterable[bytes]) -> list[str]:
        names, positions = self._names, self._positions
        return [names[bisect_left(positions, point)] for point in map(xxh3_64_intdigest, keys)]
