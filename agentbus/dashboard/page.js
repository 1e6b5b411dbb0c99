// Follow the bus, and draw the tasks, the messages, the agents, the reservations and the outbox.

let newest = null;

const loadFeed = loader("messages", 0, () => new FormData(byId("filters")), (found) => draw("feed", found, lines));

function brief(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "m"]].find(([n]) => seconds >= n) ?? [1, "s"];
  return `${Math.floor(seconds / size)}${unit}`;
}

function card(task) {
  const button = make("button", "card", make("strong", "", task.task));
  if (task.stale) button.append(badge("stale", "bad"));
  button.append(make("div", "clip", task.note ?? task.description));
  if (task.worker) button.append(make("div", "quiet", task.worker));
  if (task.used) button.append(make("div", "quiet", task.used));
  if (task.progress !== null) button.append(Object.assign(make("progress", ""), { value: task.progress }));
  opens(button, task);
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
  if (document.hidden && newest !== null) return; // Nobody is looking, so git can rest.
  if (state.seq !== newest) {
    for (const each of [loadFeed, loadTimeline, loadGraph, loadReport, loadAbout, loadDiff]) each.soon();
  }
  newest = state.seq;
  loadLog.soon(); // A task's log grows without any message.
}

byId("filters").oninput = loadFeed.now;
byId("filters").onsubmit = (event) => event.preventDefault();
const events = new EventSource(`${BASE}/events`);
events.onmessage = (event) => show(JSON.parse(event.data));
events.onerror = () => {
  newest = null; // The next server has another token, so everything must be asked for again.
  show({ error: "reconnecting" });
};
