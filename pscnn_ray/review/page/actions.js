// What the controls of every view do.
import { get, post } from "./requests.js";
import { run } from "./server.js";
import { isOnMap, state, update } from "./store.js";

const QUIET = { notice: "", justSaved: false };
const NOTHING_IN_HAND = { selected: null, draft: null, secondLook: null, dialog: "" };

export const focusOn = ({ world, bounds }) => ({ world, target: bounds });

// Sends a change with the scene in which it was made, so that undo and redo can show it.
export function send(path, body, about = {}) {
  const { view, screen, world, place, square, site } = state;
  const scene = { view, ...(isOnMap() ? { world, bounds: place, square: square?.id, site: site?.id } : { screen }), ...about };
  update(QUIET);
  return () => post(path, { ...body, scene });
}

// What was shown goes at once, so that no key answers something that is on its way out.
function enter(view) {
  update({ ...QUIET, ...NOTHING_IN_HAND, view, screen: [], cards: [], cursor: 0, shapes: [], square: undefined, site: undefined });
}

export async function fetchSquare(id) {
  const { square } = await get("square", id ? { id } : {});
  if (state.view === "check") update({ square, ...focusOn(square?.focus ?? state.setting.home) });
}

export async function fetchSite(query) {
  const { site } = await get("site", { ...query, finding: state.finding });
  if (state.view === "worklist") update({ site, selected: null, ...focusOn(site?.focus ?? state.setting.home) });
}

export async function fetchAnswers(page) {
  const { ids, ...listing } = await get("answers", { page, only: state.listed });
  if (state.view === "answers") update({ screen: ids, listing, cursor: 0 });
}

async function fetchScreen() {
  const { ids } = await get("teach");
  if (state.view === "teach") update({ screen: ids });
}

export function open(view, square) {
  enter(view);
  const jobs = { teach: fetchScreen, check: () => fetchSquare(square), answers: () => fetchAnswers(0), worklist: () => fetchSite({}) };
  return run(jobs[view]);
}

function travel(path, words) {
  run(async () => {
    const { scene, words: what } = await post(path);
    if (!scene) return;
    const dialog = scene.screen && state.dialog === "closer" ? "closer" : "";
    if (scene.view !== state.view || String(scene.screen) !== String(state.screen)) enter(scene.view);
    if (scene.screen) update({ screen: scene.screen, cursor: Math.max(0, scene.screen.indexOf(scene.id)), dialog });
    else {
      if (scene.square) await fetchSquare(scene.square).catch(() => enter("map")); // Its sample may be gone.
      if (scene.site) await fetchSite({ id: scene.site }).catch(() => enter("map"));
      update({ ...focusOn(scene), selected: scene.selected ?? null });
    }
    update({ ...QUIET, notice: `${words} ${what}.` });
  });
}

export const common = {
  open: (view) => open(view),
  undo: () => travel("undo", "Took back"),
  redo: () => travel("redo", "Restored"),
  dismiss: () => update({ trouble: "" }),
  showDialog: (dialog = "") => update({ dialog, welcomed: true }),
  toggleOutlines: () => update({ outlines: !state.outlines }),
  save() {
    update({ ...QUIET, saving: true });
    run(async () => {
      const { folder, files } = await post("save").finally(() => update({ saving: false }));
      update({ notice: `Wrote ${files.join(", ")} and the masks that changed, in ${folder}.`, justSaved: true });
    });
  },
};
