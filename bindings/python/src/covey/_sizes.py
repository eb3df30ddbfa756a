"""Sizes in bytes, read as a node's configuration reads them."""

import re
from fractions import Fraction

_SIZE = re.compile(r"\s*(\d+(?:_\d+)*(?:\.\d+)?|\.\d+)\s*([a-z]*)\s*", re.ASCII)
_UNITS = dict.fromkeys(["", "b", "byte", "bytes"], 1) | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}


def checked_size(name: str, size: int | str | None) -> int:
    """The number of bytes, which is 0 for None. `name` is the argument's, for the error."""
    problem = f'{name} is a number of bytes or a size such as "32MiB", not {size!r}'
    if isinstance(size, str):
        match = _SIZE.fullmatch(size.lower())
        if not match or match[2] not in _UNITS:
            raise ValueError(problem)
        number, unit = Fraction(match[1].replace("_", "")), _UNITS[match[2]]
        if unit == 1 and number % 1:
            raise ValueError(problem)
        return int(number * unit + Fraction(1, 2))
    if size is None:
        return 0
    if isinstance(size, bool) or not isinstance(size, int):
        raise TypeError(problem)
    if size < 0:
        raise ValueError(problem)
    return size
