// Draw the plan: a node for each task, and an arrow to each task that follows it.

const MARGIN = 2;
let plan = null;

const loadGraph = loader("graph", 1, unlessRefused, (found) => {
  plan = found;
  drawGraph();
});

const leftOf = (spot) => MARGIN + spot.column * COLUMN;
// Names that belong together often differ only at their ends, so the middle is left out.
const fitted = (name) => (name.length > 17 ? `${name.slice(0, 9)}…${name.slice(-7)}` : name);

function drawGraph() {
  if (!plan) return;
  const across = Math.max(1, Math.floor((byId("graph").offsetWidth - 20 + NODE.gapX) / COLUMN));
  const hasKeys = plan.links?.some((link) => link.kind === "key");
  draw("graph-note", hasKeys ? "A dashed arrow joins tasks that share a key." : "", (text) => text);
  draw("graph", { ...plan, across }, graph);
}

function graph({ nodes, links, cut, across }) {
  if (!nodes.length) return sentence("No task is open, and none has ended in the last day.");
  const { spots, routes } = layOut(nodes, links, across);
  const arrows = routes.map((passed, i) => arrow(passed, links[i].kind));
  const light = (name) => links.forEach((link, i) => {
    arrows[i].classList.toggle("lit", link.earlier === name || link.later === name);
  });
  // The Tab key follows this order.
  spots.sort((a, b) => a.column - b.column || a.y - b.y);
  const boxes = spots.map((spot) => {
    const { task } = spot.node;
    const element = box(spot, links.filter((link) => link.later === task).map((link) => link.earlier));
    element.onmouseenter = element.onfocus = () => light(task);
    element.onmouseleave = element.onblur = () => light(null);
    return element;
  });
  const head = shape(
    "marker", { id: "arrow", markerUnits: "userSpaceOnUse", markerWidth: 7, markerHeight: 8, refX: 7, refY: 4 },
    shape("path", { d: "M0 0L7 4L0 8z" }),
  );
  const width = Math.max(...spots.map(leftOf)) + NODE.width + MARGIN;
  const height = [...spots, ...routes.flat()].reduce((most, spot) => Math.max(most, spot.y + spot.room / 2), 0);
  return [cutNotice({ cut }), shape("svg", { width, height }, head, ...arrows, ...boxes)];
}

function arrow([from, ...rest], kind) {
  let d = `M${leftOf(from) + NODE.width} ${from.y}`;
  let { y } = from;
  for (const spot of rest) {
    const [x, bend] = [leftOf(spot), leftOf(spot) - NODE.gapX / 2 - 4];
    d += `C${bend} ${y} ${bend} ${spot.y} ${x - 7} ${spot.y}H${spot.node ? x : x + NODE.width}`;
    y = spot.y;
  }
  return shape("path", { class: `edge ${kind}`, d, "marker-end": "url(#arrow)" });
}

function box(spot, earlier) {
  const { task, state, title } = spot.node;
  const label = `${task}, ${state}${earlier.length ? `, after ${earlier.join(", ")}` : ""}`;
  const element = shape(
    "g",
    {
      class: `node ${TONES[state] ?? ""}`, transform: `translate(${leftOf(spot)} ${spot.y - NODE.height / 2})`,
      tabindex: 0, role: "button", "aria-label": label,
    },
    shape("title", {}, `${task}\n${title}`),
    shape("rect", { width: NODE.width, height: NODE.height, rx: 7 }),
    shape("text", { class: "name", x: 10, y: 18 }, fitted(task)),
    shape("text", { class: "state", x: 10, y: 33 }, state),
  );
  element.onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    element.onclick();
  };
  return opens(element, { task, state });
}

addEventListener("resize", drawGraph);
