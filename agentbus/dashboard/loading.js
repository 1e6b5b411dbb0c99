// Ask the server for the parts of the page, and not more often than it can bear.

// The page's own path is its token, if it has one.
const BASE = location.pathname.replace(/^\/*([^/]*).*/, "/$1").replace(/\/$/, "");

const isUnlocked = () => document.body.classList.contains("unlocked");
// A token that was refused once is never accepted later, so the page stops asking.
const unlessRefused = () => (byId("locked").hidden ? {} : null);

// Show the parts that need the token, or else the line that says where to get it.
function setUnlocked(unlocked) {
  document.body.classList.toggle("unlocked", unlocked);
  byId("locked").hidden = unlocked;
}

async function get(route, query) {
  try {
    const response = await fetch(`${BASE}/${route}?${new URLSearchParams(query)}`);
    if (route !== "messages") setUnlocked(response.status !== 403);
    return await response.json();
  } catch {
    return { error: "This could not be loaded. Is `agentbus ui` still running?" };
  }
}

// Return two ways to load a route: `now`, and `soon`, which first rests for `seconds` after the last load.
// A slow answer makes the rest longer. `query` returns null while the answer is not wanted.
function loader(route, seconds, query, use) {
  let [latest, isResting, isDue, timer] = [null, false, false, null];

  async function now() {
    const asked = query();
    if (!asked) return;
    const [mine, began] = [(latest = Symbol()), performance.now()];
    [isResting, isDue] = [true, false];
    clearTimeout(timer);
    const found = await get(route, asked);
    if (latest !== mine) return;
    timer = setTimeout(() => {
      isResting = false;
      if (isDue) now();
    }, Math.max(1000 * seconds, 4 * (performance.now() - began)));
    if (query()) use(found);
  }

  return { now, soon: () => (isResting ? (isDue = true) : now()) };
}
