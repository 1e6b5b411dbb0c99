// Work out where the graph's nodes go. Each task is in a column to the right of all that it follows.

const NODE = { width: 148, height: 42, gapX: 44, gapY: 12 };
const COLUMN = NODE.width + NODE.gapX;
const ROW = NODE.height + NODE.gapY;
const LANE = 14; // An arrow that passes through a column gets this much room there.

const mean = (numbers) => numbers.reduce((sum, each) => sum + each, 0) / numbers.length;

// Return a spot for each task, with its `column` and its middle `y`, and the spots that each link passes.
// Linked tasks are drawn in groups. The others fill rows of `across` columns below the groups.
function layOut(nodes, links, across) {
  const spots = new Map(nodes.map((node) => [node.task, { node, room: ROW, earlier: [], later: [] }]));
  const ends = links.map((link) => [spots.get(link.earlier), spots.get(link.later)]);
  for (const [from, to] of ends) to.earlier.push(from);
  spots.forEach(columnOf);
  for (const spot of spots.values()) spot.earlier = [];
  const routes = ends.map(([from, to]) => route(from, to));

  const groups = linkedGroups([...spots.values()]);
  let top = 0;
  for (const group of groups.filter((each) => each.length > 1)) top = stack(group, top) + NODE.gapY;
  groups.filter((each) => each.length === 1).forEach(([spot], i) => {
    Object.assign(spot, { column: i % across, y: top + (Math.floor(i / across) + 0.5) * ROW });
  });
  return { spots: [...spots.values()], routes };
}

function columnOf(spot) {
  if (spot.column === undefined) {
    spot.column = 0; // This ends the recursion if the links form a cycle.
    spot.column = Math.max(-1, ...spot.earlier.map(columnOf)) + 1;
  }
  return spot.column;
}

// Join two spots through a lane in each column between them. A task's arrows share their lanes.
function route(from, to) {
  const join = (left, right) => {
    left.later.push(right);
    right.earlier.push(left);
    return right;
  };
  const passed = [from];
  for (let column = from.column + 1; column < to.column; column++) {
    const last = passed.at(-1);
    passed.push((last.lane ??= join(last, { column, room: LANE, earlier: [], later: [] })));
  }
  return [...passed, join(passed.at(-1), to)];
}

function linkedGroups(spots) {
  const seen = new Set();
  return spots.flatMap((first) => {
    if (seen.has(first)) return [];
    const group = new Set([first]);
    for (const spot of group) {
      seen.add(spot);
      for (const other of [...spot.earlier, ...spot.later]) group.add(other);
    }
    return [[...group]];
  });
}

// Place a group below `top`, with each spot near those that it is linked to. Return the group's bottom.
function stack(group, top) {
  const columns = [];
  for (const spot of group) (columns[spot.column] ??= []).push(Object.assign(spot, { y: 0 }));
  for (const side of ["earlier", "later", "earlier", "later", "earlier"]) {
    (side === "earlier" ? columns : [...columns].reverse()).forEach((column = []) => {
      for (const spot of column) if (spot[side].length) spot.y = mean(spot[side].map((other) => other.y));
      spread(column.sort((a, b) => a.y - b.y));
    });
  }
  const shift = top - group.reduce((least, spot) => Math.min(least, spot.y - spot.room / 2), Infinity);
  for (const spot of group) spot.y += shift;
  return group.reduce((most, spot) => Math.max(most, spot.y + spot.room / 2), top);
}

// Move a column's spots apart. Those that overlap form a block around the middle of where they were.
function spread(column) {
  const blocks = [];
  for (const spot of column) {
    let block = { spots: [spot], top: spot.y - spot.room / 2, room: spot.room };
    while (blocks.length && blocks.at(-1).top + blocks.at(-1).room > block.top) {
      const above = blocks.pop();
      const spots = [...above.spots, ...block.spots];
      const room = above.room + block.room;
      block = { spots, room, top: mean(spots.map((each) => each.y)) - room / 2 };
    }
    blocks.push(block);
  }
  for (let { spots, top } of blocks) {
    for (const spot of spots) [spot.y, top] = [top + spot.room / 2, top + spot.room];
  }
}
