// Jobs run one at a time, so that answers arrive in their order. After the last, the page asks how things stand.
import { get } from "./requests.js";
import { isOnMap, state, update } from "./store.js";

const FOLLOW_EVERY_MS = 2000;
let queue = Promise.resolve();
let waiting = 0;

// A warning stays until the user dismisses it.
const warn = (error) => update({ trouble: error.message, sending: [] });

export function run(job = () => {}) {
  document.body.ariaBusy = ++waiting > 0;
  queue = queue.then(job).catch(warn).then(() => waiting === 1 && refresh()).catch(warn);
  queue = queue.then(() => (document.body.ariaBusy = --waiting > 0));
  return queue;
}

async function refresh() {
  const { view, deck, square, site, finding, place, world, only } = state;
  const changes = { status: await get("status") };
  if (!isOnMap()) Object.assign(changes, await get("cards", deck.map((id) => ["id", id])));
  if (view === "check" && square) Object.assign(changes, await get("square", { id: square.id }));
  if (view === "worklist" && site) Object.assign(changes, await get("site", { id: site.id, finding }));
  if (isOnMap() && place) {
    const [west, south, east, north] = place;
    const query = { west, south, east, north, world: world.number, only: { check: "checking", worklist: "all" }[view] ?? only };
    const { shapes, left_out: leftOut } = await get("shapes", query);
    Object.assign(changes, { shapes, leftOut });
  }
  // The user may have gone on meanwhile. Then a later job asks again.
  update(waiting === 1 ? { ...changes, sending: [] } : { status: changes.status });
}

// Another tab, a command or an edit in QGIS may change the map while this page is open.
export async function follow() {
  const { stamp } = await get("stamp").catch(() => ({}));
  if (!stamp) return;
  if (!waiting && !state.trouble && stamp !== state.status?.stamp) await run();
  setTimeout(follow, FOLLOW_EVERY_MS);
}
