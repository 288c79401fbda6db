// What the controls of Check and Map do.
import { fetchSquare, focusOn, send } from "./actions.js";
import { get } from "./requests.js";
import { run } from "./server.js";
import { selectedShape, state, update } from "./store.js";

// An outline with more corners has no room for a handle on each.
const MOST_CORNERS = 120;
// Corners that lie within about 40 cm of a straight edge get no handle.
const STRAIGHT_DEGREES = 4e-6;
// From this far out, a click goes closer by this many degrees around it, and draws nothing.
const CLOSER_DEGREES = 0.0004;

// A GeoJSON ring, without the pixels' staircase and without the corner that closes it.
function cornersOf(ring) {
  const fewer = L.LineUtil.simplify(ring.map((corner) => L.point(corner)), STRAIGHT_DEGREES);
  return (fewer.length > 4 ? fewer.map(({ x, y }) => [x, y]) : ring).slice(0, -1);
}

function polygonsOf({ type, coordinates }) {
  const polygons = type === "Polygon" ? [coordinates] : coordinates;
  return polygons.map((rings) => rings.map(cornersOf));
}

export function boundsAround(geometry) {
  return L.geoJSON(geometry).getBounds().toBBoxString().split(",").map(Number);
}

const hasRoom = (polygons) => polygons.flat(2).length <= MOST_CORNERS;
export const setCorners = (polygons) => update({ draft: { ...state.draft, polygons, offeredAt: null } });
export const select = ({ id, area_m2 }) => update({ selected: { id, area_m2 }, notice: "", justSaved: false });

export function clickGround({ lng, lat }, isNear) {
  // A second click turns down the network's outline, and the first was a corner after all.
  if (state.draft?.offeredAt) update({ draft: { polygons: [[[state.draft.offeredAt]]], adding: true, replaces: "" } });
  if (state.draft) return state.draft.adding && setCorners([[[...state.draft.polygons[0][0], [lng, lat]]]]);
  if (state.selected) return update({ selected: null });
  if (state.view === "check" && !state.square) return;
  const draft = isNear ? { polygons: [[[[lng, lat]]]], adding: true, replaces: "" } : null;
  update({ draft, notice: "", justSaved: false });
  run(async () => {
    const ground = await get("ground", { world: state.world.number, lon: lng, lat });
    if (state.draft !== draft) return; // The user has gone on to the next corner.
    if (!ground.is_mapped) update({ draft: null, notice: "That place is outside the ground that was mapped." });
    else if (!isNear) update({ target: [lng - CLOSER_DEGREES, lat - CLOSER_DEGREES, lng + CLOSER_DEGREES, lat + CLOSER_DEGREES] });
    else if (ground.outline && hasRoom(polygonsOf(ground.outline))) {
      update({ draft: { polygons: polygonsOf(ground.outline), adding: false, offeredAt: [lng, lat], replaces: "" } });
    }
  });
}

// The square goes at once, so that a second press can't answer the next one unseen.
function answerSquare(sending) {
  const { square } = state;
  update({ square: undefined, selected: null, secondLook: null });
  run(async () => {
    const reply = await sending().catch((error) => {
      if (state.view === "check") update({ square, ...focusOn(square.focus) });
      throw error;
    });
    if (state.view !== "check") return;
    if (reply.focus) return update({ square, secondLook: reply, ...focusOn(reply.focus) });
    await fetchSquare();
    const [position, count] = square.in_round;
    if (position === count && !square.answer) update({ notice: `Round ${square.round} is whole, and now counts.` });
  });
}

function stepInSquare() {
  const { arrays } = state.square;
  const id = arrays[(arrays.indexOf(state.selected?.id) + 1) % arrays.length];
  update({ selected: { id, area_m2: 0 } });
}

export const groundActions = {
  confirm() {
    const { square, secondLook } = state;
    answerSquare(send("confirm", { square: square.id, shown: square.arrays, looked_twice: Boolean(secondLook) }));
  },
  cantTell: () => answerSquare(send("answer", { ids: [state.square.id], answer: "unsure" })),

  answerSelected(answer = null) {
    const { selected } = state;
    run(send("answer", { ids: [selected.id], answer }, { selected }));
    update({ secondLook: null });
  },
  drop() {
    if (state.draft?.replaces && state.view === "check") groundActions.showAll();
    update(state.draft ? { draft: null } : { selected: null });
  },
  filter(only) {
    update({ only, selected: null });
    run();
  },
  showAll() {
    const whole = state.view === "check" ? state.square.focus : { world: state.world, bounds: state.world.limits };
    update({ ...focusOn(whole), secondLook: null });
  },
  stepToFind(step) {
    if (state.view === "check") return stepInSquare();
    run(async () => {
      const { find, words, focus } = await get("neighbour", { only: state.only, step, ...state.selected });
      if (state.view !== "map") return;
      update(find ? { selected: find, notice: words, justSaved: false, ...focusOn(focus) } : { notice: "No find is of that kind." });
    });
  },

  reshape() {
    const { id, geometry } = selectedShape();
    const polygons = polygonsOf(geometry);
    update({ target: boundsAround(geometry) });
    if (hasRoom(polygons)) return update({ draft: { polygons, adding: false, replaces: id } });
    update({ draft: { polygons: [[[]]], adding: true, replaces: id }, notice: "It has too many corners to move, so click new ones." });
  },
  drawAnew: () => update({ draft: { polygons: [[[]]], adding: true, replaces: state.draft.replaces } }),
  removeCorner: () => setCorners([[state.draft.polygons[0][0].slice(0, -1)]]),
  keepDraft() {
    const { draft, world, view } = state;
    const sending = send("draw", { world: world.number, polygons: draft.polygons, replaces: draft.replaces });
    update({ draft: null, selected: null, secondLook: null });
    if (draft.replaces && view === "check") groundActions.showAll();
    run(() => sending().catch((error) => {
      if (state.view === view) update({ draft }); // Nobody should have to draw it twice.
      throw error;
    }));
  },
};
