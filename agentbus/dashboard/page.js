// Draw the dashboard. Users' text goes only into text nodes, so it cannot inject markup.
"use strict";

const byId = (id) => document.getElementById(id);
const TONES = {
  OK: "good", WARN: "warn", STALE: "bad", DEAD: "bad",
  WORKING: "busy", IN_REVIEW: "warn", APPROVED: "good", COMPLETED: "good",
  CONFLICTED: "bad", FAILED: "bad",
  Checking: "busy", "Pull request": "warn", Stalled: "warn", "Red target": "bad", Refused: "bad",
};
const drawn = {};
const asked = {};
let newest = null;
let openTask = null;

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children.filter((child) => child !== null && child !== undefined));
  return element;
}

const quiet = (text) => make("span", "quiet", text);
const badge = (text, tone = TONES[text]) => make("span", `badge ${tone ?? ""}`, text);

function brief(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "m"]].find(([n]) => seconds >= n) ?? [1, "s"];
  return `${Math.floor(seconds / size)}${unit}`;
}

// Redraw an element only if its data has changed, so that a selection or the focus survives.
function draw(id, data, build) {
  const text = JSON.stringify(data);
  if (drawn[id] !== text) byId(id).replaceChildren(...[build(data)].flat());
  drawn[id] = text;
}

function table(headers, rows, ifEmpty) {
  if (!rows.length) return make("p", "quiet", ifEmpty);
  const row = (tag) => (cells) => make("tr", "", ...cells.map((cell) => make(tag, "", cell)));
  return make("table", "", row("th")(headers), ...rows.map(row("td")));
}

function card(task) {
  const button = make("button", "card", make("strong", "", task.task));
  if (task.stale) button.append(badge("stale", "bad"));
  button.append(make("div", "clip", task.note ?? task.description));
  if (task.worker) button.append(make("div", "quiet", task.worker));
  if (task.used) button.append(make("div", "quiet", task.used));
  if (task.progress !== null) button.append(Object.assign(make("progress", ""), { value: task.progress }));
  button.onclick = () => {
    openTask = task.task;
    byId("detail-name").textContent = task.task;
    byId("detail-about").textContent = task.description;
    draw("timeline", [], lines);
    byId("detail").showModal();
    loadMessages();
  };
  return button;
}

function columns([counts, tasks]) {
  const states = Object.keys(counts).filter((state) => counts[state]);
  if (!states.length) return make("p", "quiet", "No tasks yet.");
  return states.map((state) => {
    const cards = tasks.filter((task) => task.state === state).map(card);
    const rest = counts[state] - cards.length;
    const list = make("div", "cards", ...cards, rest > 0 ? quiet(`and ${rest.toLocaleString()} more`) : null);
    return make("div", "column", make("h2", "", badge(state), quiet(counts[state].toLocaleString())), list);
  });
}

function lines(messages) {
  if (messages.error) return make("p", "quiet", messages.error);
  if (!messages.length) return make("p", "quiet", "No message matches.");
  return messages.map((each) => make(
    "div", "line",
    make("time", "quiet", new Date(each.ts).toLocaleTimeString([], { hour12: false })),
    make("div", "clip", make("strong", "", each.from), quiet(` → ${each.to ?? "everyone"}`)),
    make("div", "text", badge(each.type), each.about && quiet(` ${each.about}`), ` ${each.text}`),
  ));
}

async function load(id, query, arrange = (found) => found) {
  const mine = (asked[id] = Symbol());
  const found = await (await fetch(`/messages?${new URLSearchParams(query)}`)).json();
  if (asked[id] === mine) draw(id, found.error ? found : arrange(found), lines);
}

function loadMessages() {
  load("feed", new FormData(byId("filters")));
  if (byId("detail").open) load("timeline", { about: openTask }, (found) => found.reverse());
}

function outbox([counts, conflicts]) {
  const count = (name, tone) => badge(`${name}: ${counts[name].toLocaleString()}`, counts[name] ? tone : "");
  return [
    make("p", "counts", count("pending", "warn"), count("conflicts", "bad"), count("dead", "bad"), count("acked", "good")),
    ...(counts.held ? [make("p", "", `Held: ${counts.held}`)] : []),
    ...conflicts.map((each) => make(
      "p", "text", make("strong", "", each.write), ` by ${each.author}: ${each.reason} `, quiet(each.id),
    )),
  ];
}

function show(state) {
  draw("link", state.error ?? "live", (text) => text);
  byId("link").className = `badge ${state.error ? "bad" : "good"}`;
  if (state.error) return;
  byId("folder").textContent = state.folder;
  draw("holds", state.holds, (holds) => holds.map((text) => make("p", "text", badge("on hold", "warn"), ` ${text}`)));
  draw("tasks", [state.counts, state.tasks], columns);
  byId("merge-panel").hidden = !state.merge_queue.length;
  draw("merge-queue", state.merge_queue, (all) => all.map(
    (each) => make("p", "", badge(each.label), make("span", "text", each.text)),
  ));
  const alive = new Set(state.agents.map((each) => each.agent));
  const silent = state.mailboxes.filter((each) => !alive.has(each.agent));
  draw("agents", [...state.agents, ...silent], (agents) => table(
    ["Agent", "Last heartbeat", "Doing", "Unacked"],
    agents.map((each) => [
      each.agent,
      each.liveness ? badge(`${each.liveness} ${brief(each.age_s)}`, TONES[each.liveness]) : quiet("never"),
      [each.status, each.task].filter(Boolean).join(" "),
      each.unacked ? `${each.unacked.toLocaleString()} for ${brief(each.oldest_unacked_s)}` : "",
    ]),
    "No agent has sent a heartbeat.",
  ));
  draw("reservations", state.reservations, (all) => table(
    ["Pattern", "Holder", "Mode"],
    all.map((each) => [
      make("code", "", each.pattern),
      each.holder,
      each.expired ? "expired" : each.shared ? "shared" : "exclusive",
    ]),
    "Nothing is reserved.",
  ));
  draw("outbox", [state.outbox, state.conflicts], outbox);
  if (state.seq !== newest) loadMessages();
  newest = state.seq;
}

byId("filters").oninput = loadMessages;
byId("filters").onsubmit = (event) => event.preventDefault();
const events = new EventSource("/events");
events.onmessage = (event) => show(JSON.parse(event.data));
events.onerror = () => show({ error: "reconnecting" });
