"""Rows as Markdown tables and as a chart."""

import math
import statistics
from html import escape

PEERS = ["memcached", "Redis", "groupcache", "floor"]
BESIDE_PEERS = {
    "clients": ("Thousands of keys a second", ["Redis", "memcached", "bare pyzmq"]),
    "rate": ("Thousands of keys a second", PEERS),
    "cpu": ("Server CPU for each key, µs", PEERS),
    "latency": ("Median latency, µs", PEERS),
}

COLOURS = dict(zip(PEERS, ["#0072b2", "#d55e00", "#009e73", "#888888"], strict=True))


def show(number):
    if isinstance(number, int):
        return f"{number:,}"
    return f"{number:,.{0 if number >= 100 else 1 if number >= 10 else 2}f}"


def table(heading, lines):
    rule = ["---"] + ["--:"] * (len(heading) - 1)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [heading, rule, *lines])


def show_ratios(ratios):
    return f"**{statistics.median(ratios):.2f}x** ({min(ratios):.2f} to {max(ratios):.2f})"


def beside_peers(row, peers):
    def cell(peer):
        return f"{show(row.values[peer])}: {show_ratios(row.values.ratios('Covey', peer))}"

    return [row.title, show(row.values["Covey"])] + [
        cell(peer) if peer in row.values else "" for peer in peers
    ]


def sizes(rows):
    """With Covey's share of each other column, and the median and the worst of those shares."""
    others = [name for name in rows[0].values if name not in ("Covey", "libcovey")]

    def share(row, name):
        return max(row.values["Covey"], row.values["libcovey"]) / row.values[name]

    def cell(row, name):
        return show(row.values[name]) + (f": {share(row, name):.2f}x" if name in others else "")

    lines = [[row.title, *(cell(row, name) for name in row.values)] for row in rows]
    for title, pick in [("median", statistics.median), ("worst", max)]:
        picked = (pick(share(row, name) for row in rows) for name in others)
        lines.append([f"**{title}**", "", "", *(f"**{n:.2f}x**" for n in picked)])
    return table(["Resident bytes for each entry", *rows[0].values], lines)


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
    if of("size"):
        found.append(sizes(of("size")))
    if budgets := of("budget"):
        lines = [[row.title, *map(show, row.values.values())] for row in budgets]
        found.append(table(["Keeping to a budget", *budgets[0].values], lines))
    lines = [[row.title, show_ratios(row.values[""])] for row in of("ratio")]
    lines += [
        [row.title, f"{show(n)} {unit}"] for row in of("alone") for unit, n in row.values.items()
    ]
    if lines:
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
            left = x(statistics.median(row.values.ratios("Covey", peer)))
            parts.append(
                f'<circle cx="{left}" cy="{y}" r="6" fill="{COLOURS[peer]}" opacity=".85"/>'
            )
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="780" height="{bottom + 32}" '
    head += 'font-family="sans-serif" font-size="13" fill="#222">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="#fff"/>', *parts, "</svg>\n"])
