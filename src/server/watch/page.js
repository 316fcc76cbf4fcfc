"use strict";

const REFRESH_MS = 1000;
const PATIENCE_MS = 5000;
const STATE_TONES = { healthy: "good", "at-risk": "poor", degraded: "poor" };
const LEVEL_TONES = { warn: "poor", error: "bad" };

// Strings become text nodes. Nothing on this page is ever parsed as markup.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

// Changes only what differs, so that a selection or a scrolled table survives a refresh.
function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) update(old, [...child.childNodes]);
    else old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

const count = (number) => Math.round(number).toLocaleString("en");
const short = (number) => (number < 100 ? Number(number.toPrecision(2)) : count(number));

function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(number, 1)) / 10));
  return `${short(number / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function time(seconds) {
  if (seconds == null) return "–";
  if (seconds < 1e-3) return `${short(seconds * 1e6)} µs`;
  return seconds < 1 ? `${short(seconds * 1e3)} ms` : `${short(seconds)} s`;
}

function bar(label, fraction) {
  const node = element("progress");
  node.value = fraction || 0;
  node.ariaLabel = label;
  return node;
}

function figure(label, value, detail, gauge) {
  const body = element("dd", "", element("b", "", value), gauge, element("small", "faint", detail));
  return element("div", "", element("dt", "", label), body);
}

const share = (label, used, size) => figure(label, bytes(used), `of ${bytes(size)}`, bar(label, used / (size || 1)));

function latency(label, { per_second, p50_seconds, p99_seconds }) {
  const detail = p50_seconds == null ? "none lately" : `p99 ${time(p99_seconds)} · ${short(per_second)}/s`;
  return figure(`${label}, median`, time(p50_seconds), detail);
}

function figures({ calls, probe, space, usage, witness_bytes, witness_limit_bytes }) {
  return element("dl", "",
    latency("Queries", calls.queries),
    latency("Changes", calls.changes),
    figure("Probe", probe.ok ? time(probe.seconds) : "no answer", "round trip"),
    space && share("Files", space.size_bytes - space.free_bytes, space.size_bytes),
    usage && share("Log", usage.log_used_bytes, usage.log_size_bytes),
    usage && share("Cache", usage.pool_used_bytes, usage.pool_size_bytes),
    witness_limit_bytes == null ? null : share("Witness", witness_bytes, witness_limit_bytes));
}

function role(box, member) {
  if (member.kind === "witness") return "witness";
  if (member.name === box.primary) return "primary";
  return member.current && box.primary != null ? "backup" : "copy";
}

function condition({ kind, reachable, current, resync }) {
  if (!reachable) return element("td", "bad", "unreachable");
  if (kind === "witness") return element("td", current ? "poor" : "good", current ? "standing in for a copy" : "voting");
  if (current) return element("td", "good", "current");
  if (!resync) return element("td", "poor", "behind");
  const known = resync.progress != null;
  const words = [
    `catching up by ${resync.method}`,
    known && `${Math.floor(resync.progress * 100)}%`,
    resync.bytes_copied && `${bytes(resync.bytes_copied)} copied`,
  ];
  return element("td", "poor", words.filter(Boolean).join(" · "), known ? bar("Catching up", resync.progress) : null);
}

function members(box, self) {
  const row = (member) => element("tr", "",
    element("td", "", element("b", "", member.name), member.name === self ? element("small", "faint", " this one") : null),
    element("td", "", role(box, member)),
    condition(member),
    element("td", "", member.lag_batches == null ? "–" : count(member.lag_batches)));
  const heads = ["Member", "Role", "Condition", "Batches behind"].map((head) => element("th", "", head));
  const body = element("tbody", "", ...box.members.map(row));
  return element("div", "scroll", element("table", "", element("thead", "", element("tr", "", ...heads)), body));
}

function boxSection(box, self) {
  const facts = [
    `${box.role} here`,
    `epoch ${box.epoch}`,
    `commits on ${box.copies} ${box.copies === 1 ? "host" : "hosts"}${box.commit === "memory" ? ", in memory" : ""}`,
    box.scrub.running && "scrubbing",
  ];
  const damage = box.damaged_pages ? [`damaged pages that await repair: ${count(box.damaged_pages)}`] : [];
  return element("section", "",
    element("div", "title",
      element("h2", "", `/${box.name}`),
      element("span", `badge ${STATE_TONES[box.state] ?? "bad"}`, box.state.replaceAll("-", " ")),
      element("span", "faint", facts.filter(Boolean).join(" · "))),
    element("div", "", ...[...box.problems, ...damage].map((problem) => element("p", "problem bad", problem))),
    figures(box),
    members(box, self));
}

function eventRow(event) {
  return element("tr", "",
    element("td", "faint", new Date(event.time).toLocaleString("sv")),
    element("td", LEVEL_TONES[event.level] ?? "faint", event.level),
    element("td", "faint", event.box),
    element("td", "", event.text));
}

function warn(text) {
  const notice = document.getElementById("notice");
  update(notice, text ? [new Text(text)] : []);
  notice.hidden = !text;
  document.body.classList.toggle("stale", Boolean(text));
}

function draw({ status, events }) {
  update(document.getElementById("events"), events.map(eventRow));
  if (status.error) {
    document.title = "no status · Echo";
    return warn(`No status: ${status.error}.`);
  }
  const troubled = status.boxes.find((box) => box.state !== "healthy");
  document.title = `${troubled ? troubled.state.replaceAll("-", " ") : "healthy"} · ${status.name} · Echo`;
  const facts = `Echo ${status.version} · ${status.listen.join(", ")} · connections: ${count(status.connections)}`;
  update(document.getElementById("server"), [element("h1", "", `Member ${status.name}`), element("span", "faint", facts)]);
  update(document.getElementById("boxes"), status.boxes.map((box) => boxSection(box, status.name)));
  warn(null);
}

let lastHeard = new Date();

async function refresh() {
  const get = async (path) => (await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
  try {
    const [status, events] = await Promise.all([get("status"), get("events")]);
    lastHeard = new Date();
    draw({ status, events });
  } catch {
    document.title = "no answer · Echo";
    warn(`This member does not answer. What follows is from ${lastHeard.toLocaleString("sv")}.`);
  }
  setTimeout(refresh, REFRESH_MS);
}

setTimeout(refresh, REFRESH_MS);
draw(JSON.parse(document.getElementById("first").textContent));
