// Show one task in the dialog: its description, its timeline, its diff and its log.

let openTask = null;
let openPart = null;

const ifOpen = (query) => (byId("detail").open ? query : null);
const ifUnlocked = () => (isUnlocked() ? ifOpen({ task: openTask }) : null);
const ifShown = (part) => () => (openPart === part ? ifUnlocked() : null);
const cutNotice = (found) => found.cut && sentence(found.cut, "cut");

const loadTimeline = loader("messages", 0, () => ifOpen({ about: openTask }), (found) => {
  draw("timeline", found, (messages) => lines(messages.reverse()));
});
const loadAbout = loader("task", 1, ifUnlocked, (found) => found.error || drawAbout(found));
const loadDiff = loader("diff", 5, ifShown("diff"), (found) => draw("diff", found, diff));
const loadLog = loader("log", 2, ifShown("log"), (found) => {
  const area = byId("log");
  const isAtEnd = area.scrollHeight - area.scrollTop - area.clientHeight < 40;
  // The end of a long log moves on, which would take the lines away from someone who has scrolled up.
  if (isAtEnd || !found.cut) draw("log", found, log);
  if (isAtEnd) area.scrollTop = area.scrollHeight;
});

function drawAbout({ task, state, description = "", cut = null }) {
  draw("detail-name", [task, state], () => [task, state && badge(state)]);
  draw("detail-about", [description, cut], () => [cutNotice({ cut }), description]);
}

function log(found) {
  return found.note ? sentence(found.note) : [cutNotice(found), make("pre", "", found.lines.join("\n"))];
}

function diff(found) {
  if (found.note) return sentence(found.note);
  const files = found.files.map((each) => [
    make("code", "", each.old_path === null ? each.path : `${each.old_path} → ${each.path}`),
    each.binary ? "binary" : `+${each.insertions} -${each.deletions}`,
  ]);
  const span = quiet(` from ${found.base.slice(0, 12)} to ${found.head.slice(0, 12)}`);
  const summary = make("details", "", make("summary", "", found.size, span), table(["File", "Lines"], files));
  // In a file's header, "---" and "+++" name the file. In a hunk, they are changed lines.
  let kind = "file";
  const rows = found.lines.map((line) => {
    if (line.startsWith("diff ")) kind = "file";
    else if (line.startsWith("@@")) kind = "hunk";
    else if (kind === "file" || kind === "header") kind = "header";
    else kind = line[0] === "+" ? "added" : line[0] === "-" ? "removed" : "";
    return make("div", kind, line);
  });
  return [cutNotice(found), summary, fill(make("pre", ""), rows)];
}

function showPart(part) {
  openPart = part;
  for (const tab of byId("tabs").children) {
    tab.setAttribute("aria-pressed", tab.value === part);
    byId(tab.value).hidden = tab.value !== part;
  }
  loadDiff.now();
  loadLog.now();
}

// Make a click on the element open the task's dialog.
function opens(element, task, part = "timeline") {
  element.dataset.task = task.task;
  element.onclick = () => {
    openTask = task.task;
    drawAbout(task);
    for (const tab of byId("tabs").children) draw(tab.value, "Loading…", sentence);
    // The element may have been drawn anew by the time that the dialog is closed.
    const area = element.closest("#report, #graph, #tasks");
    byId("detail").onclose = () => element.isConnected || focusTask(area, task.task);
    byId("detail").showModal();
    showPart(part);
    loadTimeline.now();
    loadAbout.now();
  };
  return element;
}

for (const tab of byId("tabs").children) tab.onclick = () => showPart(tab.value);
