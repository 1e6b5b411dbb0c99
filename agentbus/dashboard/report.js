// Draw the report: what needs a person, what was merged, and the totals.

const SERIOUS = ["account", "target_red", "failed"];

const loadReport = loader("report", 5, unlessRefused, ({ period = "", ...found }) => {
  draw("period", period, (text) => text);
  draw("report", found, report);
});

const taskLink = (task, part) => opens(make("button", "link", task), { task }, part);

function need({ kind, task, headline, reason, command, then }) {
  // The headline of a task's need begins with its name. The link opens what the command would print.
  const part = command.startsWith("agentbus diff ") ? "diff" : command.startsWith("agentbus logs ") ? "log" : "timeline";
  return make(
    "div", `need ${SERIOUS.includes(kind) ? "bad" : "warn"}`,
    make("strong", "", task && taskLink(task, part), headline.slice(task?.length)),
    make("div", "reason", reason),
    make("div", "", make("code", "", command), then && quiet(" then "), then && make("code", "", then)),
  );
}

function report(found) {
  const section = (title, items) => make("section", "", make("h3", "", title), make("div", "list", ...items));
  const rows = found.merged.map(([task, ...cells]) => [taskLink(task, "diff"), ...cells]);
  return [
    cutNotice(found),
    section(found.needs_title, found.needs.map(need)),
    section(found.merged_title, rows.length ? [table(found.columns, rows)] : []),
    ...found.totals.map((text) => make("p", "text quiet", text)),
  ];
}

byId("refresh").onclick = loadReport.now;
