"""Rows as Markdown tables and as a chart."""

import math
from html import escape

PEERS = ["memcached", "Redis", "groupcache", "floor"]
BESIDE_PEERS = {
    "clients": ("Thousands of keys a second", ["Redis", "memcached", "bare pyzmq"]),
    "rate": ("Thousands of keys a second", PEERS),
    "latency": ("Median latency, µs", PEERS),
    "size": ("Resident bytes for each entry", PEERS),
}

COLOURS = dict(zip(PEERS, ["#0072b2", "#d55e00", "#009e73", "#888888"], strict=True))


def show(number):
    if isinstance(number, int):
        return f"{number:,}"
    return f"{number:,.{0 if number >= 100 else 1 if number >= 10 else 2}f}"


def table(heading, lines):
    rule = ["---"] + ["--:"] * (len(heading) - 1)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [heading, rule, *lines])


def beside_peers(row, peers):
    ours = row.values["Covey"]
    theirs = (row.values.get(peer) for peer in peers)
    return [row.title, show(ours)] + [f"{show(n)} ({ours / n:.2f}x)" if n else "" for n in theirs]


def whole_job(setups):
    """A column for each setup. Reads are also given as a multiple of the first setup's."""
    first, *others = setups[0].values
    base, *rates = (setup.values[first] for setup in setups)
    lines = [[first, show(base), *(f"{show(rate)} ({rate / base:.1f}x)" for rate in rates)]]
    lines += [[name, *(show(setup.values[name]) for setup in setups)] for name in others]
    return table(["", *(setup.title for setup in setups)], lines)


def tables(rows):
    def of(kind):
        return [row for row in rows if row.table == kind]

    found = [
        table([heading, "Covey", *peers], [beside_peers(row, peers) for row in of(kind)])
        for kind, (heading, peers) in BESIDE_PEERS.items()
        if of(kind)
    ]
    if alone := of("alone"):
        lines = [
            [row.title, f"{show(n)} {unit}"] for row in alone for unit, n in row.values.items()
        ]
        found.append(table(["Covey alone", ""], lines))
    if misses := of("misses"):
        lines = [[row.title, *(f"{n:.2f}" for n in row.values.values())] for row in misses]
        found.append(table(["Misses, %", *misses[0].values], lines))
    if writes := of("writer"):
        lines = [[row.title, *map(show, row.values.values())] for row in writes]
        found.append(table(["Milliseconds for a delete", *writes[0].values], lines))
    if setups := of("job"):
        found.append(whole_job(setups))
    return "\n".join(found)


def chart(rows):
    """Covey's throughput over each peer's, on a logarithmic scale."""
    rows = [row for row in rows if row.table == "rate"]
    top, step, ticks = 70, 28, [0.25, 0.5, 1, 2, 4, 8, 16, 32]
    bottom = top + step * len(rows)

    def x(ratio):
        return round(400 + 68 * math.log2(min(max(ratio, 0.22), 36)), 1)

    def text(left, y, words, anchor="start"):
        return f'<text x="{left}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'

    parts = [
        text(16, 24, "Covey's throughput as a multiple of each peer's (right of 1x is faster)")
    ]
    for at, (peer, colour) in enumerate(COLOURS.items()):
        parts.append(f'<circle cx="{270 + 120 * at}" cy="48" r="6" fill="{colour}"/>')
        parts.append(text(282 + 120 * at, 53, peer))
    for tick in ticks:
        colour = "#222" if tick == 1 else "#ddd"
        parts.append(f'<path d="M{x(tick)} {top}V{bottom}" stroke="{colour}"/>')
        parts.append(text(x(tick), bottom + 18, f"{tick}x", "middle"))
    for at, row in enumerate(rows):
        y = top + step * at + step // 2
        parts.append(text(240, y + 5, row.title, "end"))
        parts.append(f'<path d="M250 {y}H752" stroke="#eee"/>')
        for peer in (peer for peer in PEERS if peer in row.values):
            left = x(row.values["Covey"] / row.values[peer])
            parts.append(
                f'<circle cx="{left}" cy="{y}" r="6" fill="{COLOURS[peer]}" opacity=".85"/>'
            )
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="780" height="{bottom + 32}" '
    head += 'font-family="sans-serif" font-size="13" fill="#222">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="#fff"/>', *parts, "</svg>\n"])
