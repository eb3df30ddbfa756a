// The status page. Whatever comes from the node goes in as text, never as markup.

const POLL_MS = 1000;
const TIMEOUT_MS = 10_000;
const SHORTEST_SPAN_MS = 30_000;
const LONGEST_SPAN_MS = 300_000;

const $ = (selector, within = document) => within.querySelector(selector);
const copyOf = (template) => $(template).content.firstElementChild.cloneNode(true);

const count = new Intl.NumberFormat("en").format;
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 }).format;
const percent = (share) => `${(100 * share).toFixed(1)}%`;

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

const listItem = (textContent) => Object.assign(document.createElement("li"), { textContent });

function duration(ms) {
  const s = Math.round(ms / 1000);
  if (s < 60) return `${s}s`;
  if (s < 3600) return `${Math.floor(s / 60)}m ${s % 60}s`;
  if (s < 86400) return `${Math.floor(s / 3600)}h ${Math.floor(s / 60) % 60}m`;
  return `${Math.floor(s / 86400)}d ${Math.floor(s / 3600) % 24}h`;
}

let token = ""; // kept by this page alone, until it is closed
let nodeName = "";

async function ask(path) {
  const response = await fetch(path, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.message), { code: response.status });
  return body;
}

// Nodes

function showNodes(cluster) {
  $("#settled").textContent = cluster.settled ? "settled" : "not settled";
  $("#nodes").replaceChildren(
    ...cluster.nodes.map((node) => {
      const row = copyOf("#node-row");
      row.classList.toggle("self", node.name === cluster.node);
      $(".name", row).textContent = node.name;
      $(".state", row).textContent = node.agrees ? node.state : `${node.state}, other members`;
      if (node.agrees) $(".state", row).classList.add(node.state);
      $(".endpoint", row).textContent = node.endpoint;
      $(".bar div", row).style.width = percent(node.share);
      $(".share", row).textContent = percent(node.share);
      return row;
    }),
  );
}

function showLeases({ counters }) {
  $("#leases").hidden = counters.near_leases + counters.near_lapses === 0;
  $("#leases").textContent =
    `Near caches: ${count(counters.near_leases)} leases on this node, ` +
    `${count(counters.near_lapses)} recalls not confirmed in time`;
}

function showWarnings({ counters }, cluster) {
  const warnings = [
    counters.reload_failing && "The last reload was refused. The log says why.",
    counters.discovery_failing && "Discovery is failing, so the member list may be out of date.",
    ...cluster.nodes.map(
      ({ name, missing_groups: missing }) =>
        missing?.length && `Groups differ: ${name} lacks ${missing.join(", ")}.`,
    ),
  ].filter(Boolean);
  $("#warnings").replaceChildren(...warnings.map(listItem));
  $("#warnings").hidden = warnings.length === 0;
}

// Groups. A chart's `of` is given a counter's rise per second, by name, and may give NaN.

// A token that is given for a claim counts as a load.
const CHARTS = [
  { id: "hits", label: "Hit ratio", of: (rate) => rate("hits") / rate("gets"), show: percent, top: 1 },
  { id: "gets", label: "Gets per second", of: (rate) => rate("gets"), show: brief },
  { id: "loads", label: "Loads per second", of: (rate) => rate("loads") + rate("claims"), show: brief },
];

const groups = new Map(); // by name: {card, option, last, history}

function addGroup(name) {
  const card = copyOf("#group-card");
  $(".name", card).textContent = name;
  for (const chart of CHARTS) {
    const figure = copyOf("#chart");
    figure.classList.add(chart.id);
    $(".label", figure).textContent = chart.label;
    $(".memory", card).before(figure);
  }
  const group = { card, option: new Option(name, name), last: null, history: [] };
  $("#groups").append(card);
  $("#group").append(group.option);
  groups.set(name, group);
  return group;
}

function record(group, counters, now) {
  const last = group.last;
  group.last = { counters, at: now };
  if (!last || now <= last.at || counters.gets < last.counters.gets) {
    group.history = []; // it is new, or the node has been restarted
    return;
  }
  const rate = (name) => (1000 * (counters[name] - last.counters[name])) / (now - last.at);
  group.history.push({ at: now, values: CHARTS.map((chart) => chart.of(rate)) });
  group.history = group.history.filter((sample) => sample.at >= now - LONGEST_SPAN_MS);
}

function draw(figure, chart, points, now) {
  const known = points.filter(({ value }) => Number.isFinite(value));
  const top = chart.top ?? Math.max(1, ...known.map(({ value }) => value));
  const span = Math.max(SHORTEST_SPAN_MS, now - (points[0]?.at ?? now));
  const x = ({ at }) => 100 - (100 * (now - at)) / span;
  const line = known.map((point) => `${x(point)},${40 - 40 * Math.min(point.value / top, 1)}`);
  const area = known.length ? `M${x(known[0])},40L${line.join("L")}V40Z` : "";
  const latest = points.at(-1)?.value;
  $(".line", figure).setAttribute("d", known.length ? `M${line.join("L")}` : "");
  $(".area", figure).setAttribute("d", area);
  $("b", figure).textContent = Number.isFinite(latest) ? chart.show(latest) : "–";
  $(".span", figure).textContent = `last ${duration(span)}`;
  $(".top", figure).textContent = `scale ${chart.show(top)}`;
}

function showGroup(group, counters, now) {
  const { card, history } = group;
  const hits = counters.gets ? `, ${percent(counters.hits / counters.gets)} hits` : "";
  $(".totals", card).textContent =
    `${count(counters.gets)} gets${hits}, ${count(counters.loads + counters.claims)} loads, ` +
    `${count(counters.load_errors)} failed`;
  CHARTS.forEach((chart, index) => {
    const points = history.map(({ at, values }) => ({ at, value: values[index] }));
    draw($(`.${chart.id}`, card), chart, points, now);
  });
  $(".memory b", card).textContent = size(counters.bytes);
  $(".memory .bar div", card).style.width = percent(counters.bytes / counters.memory);
  $(".budget", card).textContent =
    `${percent(counters.bytes / counters.memory)} of ${size(counters.memory)}, ` +
    `${count(counters.entries)} entries`;
  $(".near", card).hidden = counters.near_copies === 0;
  $(".near", card).textContent =
    `Near caches: ${count(counters.near_keys)} keys, ${count(counters.near_recalls)} recalls`;
}

function showGroups(stats) {
  for (const [name, group] of groups) {
    if (Object.hasOwn(stats.groups, name)) continue;
    group.card.remove();
    group.option.remove();
    groups.delete(name);
  }
  for (const [name, counters] of Object.entries(stats.groups)) {
    const group = groups.get(name) ?? addGroup(name);
    record(group, counters, stats.uptime_ms);
    showGroup(group, counters, stats.uptime_ms);
  }
}

// Looking up a key

function wayOf({ via, owner }) {
  const here = owner === nodeName ? `${nodeName} (owner)` : nodeName;
  if (via === "cache") return [here, "memory"];
  if (via === "hot") return [here, `hot copy from ${owner} (owner)`];
  const nodes = owner === nodeName ? [here] : [here, `${owner} (owner)`];
  if (via === "source") return [...nodes, "source"];
  return via === "peer" && owner === nodeName ? [here, "previous owner"] : nodes;
}

function outcomeOf(found) {
  if (found.status === "not_found") return "Not found.";
  if (found.status !== "ok") return `${found.status}: ${found.message}`;
  const lifetime = found.ttl_ms === null ? "no expiry" : `fresh for ${duration(found.ttl_ms)}`;
  return `${size(found.size)}, ${found.stale ? "stale" : lifetime}`;
}

let lookups = 0;

$("#lookup").addEventListener("submit", async (event) => {
  event.preventDefault();
  const number = ++lookups;
  const query = new URLSearchParams({ group: $("#group").value, key: $("#key").value });
  const found = await ask(`lookup?${query}`).catch(({ message }) => ({ status: "Failed", message }));
  if (number !== lookups) return;
  const steps = found.owner ? wayOf(found) : [];
  $("#way").replaceChildren(...steps.map(listItem));
  $("#outcome").textContent = outcomeOf(found);
  $("#preview").textContent = found.preview ?? "";
  $("#preview").hidden = !found.preview;
});

// Keeping up

function showTrouble(message) {
  $("#trouble").textContent = message;
  $("#trouble").hidden = !message;
  $("main").classList.toggle("outdated", Boolean(message));
}

async function refresh() {
  try {
    const { stats, cluster } = await ask("status.json");
    nodeName = stats.node;
    document.title = `Covey ${nodeName}`;
    $("#node").textContent = nodeName;
    $("#about").textContent = `version ${stats.version}, up for ${duration(stats.uptime_ms)}`;
    showNodes(cluster);
    showLeases(stats);
    showWarnings(stats, cluster);
    showGroups(stats);
    showTrouble("");
    $("main").hidden = false;
  } catch (error) {
    if (error.code === 401) {
      showTrouble(token && "The node does not accept that token.");
      $("#sign-in").hidden = false;
      return; // until there is another
    }
    showTrouble(`The node does not answer (${error.message}).`);
  }
  setTimeout(refresh, POLL_MS);
}

$("#sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token = $("#token").value.trim().replace(/[^!-~]/g, "?"); // fetch would throw on these
  $("#token").value = "";
  $("#sign-in").hidden = true;
  refresh();
});

refresh();
