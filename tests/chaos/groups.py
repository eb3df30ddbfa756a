"""The groups of a run, and their keys."""

from typing import Any

from .history import Key

NEAR_LEASE = 1.0
_NEAR = {"near_lease": f"{NEAR_LEASE * 1000:.0f}ms"}

# A near_lease holds writes back after a crash, which would hide races. So most groups have none.
GROUPS: dict[str, dict[str, Any]] = {
    "lasting": {"hot_lease": "500ms", "negative_ttl": "1h"},
    "flushed": {"hot_lease": "500ms"},
    "expiring": {"ttl": "2s", "stale_while_revalidate": "2s", "stale_if_error": "1h"},
    "computed": {"ttl": "2s", "stale_while_revalidate": "500ms", "stale_if_error": "1h"},
    "near": _NEAR | {"hot_lease": "500ms", "negative_ttl": "1h"},
    "swapped": _NEAR,
    "notified": _NEAR,  # its source is PostgreSQL
}
SOURCELESS_GROUPS = "computed", "swapped"
FLUSHED_GROUPS = "flushed", "expiring", "computed"
FAILING_GROUPS = {"expiring"}

_COUNTS = {"lasting": 400, "flushed": 40, "expiring": 40, "computed": 40, "near": 24, "swapped": 12}
KEYS = {
    group: [Key(group, b"key-%d\0\xff" % number) for number in range(count)]
    for group, count in _COUNTS.items()
}
KEYS["notified"] = [Key("notified", b"key-%d" % number) for number in range(12)]  # as text
NEAR_KEYS = [key for group in GROUPS if "near_lease" in GROUPS[group] for key in KEYS[group]]
