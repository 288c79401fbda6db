// What the controls of every view do.
import { get, post } from "./requests.js";
import { run } from "./server.js";
import { isOnMap, state, update } from "./store.js";

const QUIET = { notice: "", justSaved: false };
const NOTHING_IN_HAND = { selected: null, draft: null, secondLook: null, dialog: "" };

export const focusOn = ({ world, bounds }) => ({ world, target: bounds });

// Sends a change with the scene in which it was made, so that undo and redo can show it.
export function send(path, body, about = {}) {
  const { view, deck, world, place, square, site } = state;
  const scene = { view, ...(isOnMap() ? { world, bounds: place, square: square?.id, site: site?.id } : { deck }), ...about };
  update(QUIET);
  return () => post(path, { ...body, scene });
}

// What was shown goes at once, so that no key answers something that is on its way out.
function enter(view) {
  update({ ...QUIET, ...NOTHING_IN_HAND, view, deck: [], cards: [], cursor: 0, shapes: [], square: undefined, site: undefined });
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
  if (state.view === "answers") update({ deck: ids, listing, cursor: 0 });
}

async function fetchDeck() {
  const { ids } = await get("teach");
  if (state.view === "teach") update({ deck: ids });
}

export function open(view, square) {
  enter(view);
  const jobs = { teach: fetchDeck, check: () => fetchSquare(square), answers: () => fetchAnswers(0), worklist: () => fetchSite({}) };
  return run(jobs[view]);
}

function travel(path, words) {
  run(async () => {
    const { scene, words: what } = await post(path);
    if (!scene) return;
    const dialog = scene.deck && state.dialog === "closer" ? "closer" : "";
    if (scene.view !== state.view || String(scene.deck) !== String(state.deck)) enter(scene.view);
    if (scene.deck) update({ deck: scene.deck, cursor: Math.max(0, scene.deck.indexOf(scene.id)), dialog });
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
