// All that the page shows is drawn from this one object. What it says of answers and totals is the
// server's last reply, and is never worked out here.
const AFTER_RELOAD = ["view", "deck", "only", "listed", "finding", "world", "place", "welcomed"];

export const state = {
  setting: null,
  status: null,
  view: "teach",
  dialog: "",
  outlines: true,
  welcomed: false,
  trouble: "",
  notice: "",
  justSaved: false,
  saving: false,

  // Teach and My answers.
  deck: [], // The ids of the cards.
  cards: [],
  cursor: 0, // One past the last card, no key answers anything.
  zoom: 1, // Of the closer look.
  sending: [], // Ids whose answers the server hasn't stored yet.
  listed: "",
  listing: { page: 0, first: 1, count: 0 },

  // Check and Map.
  world: null, // Earth, or one image with no georeference.
  target: null, // Bounds for the map to go to.
  place: null, // The bounds that it shows.
  loading: false,
  only: "all",
  shapes: [],
  leftOut: 0,
  selected: null,
  draft: null, // An outline that is being drawn or changed.
  square: undefined, // Null once all the ground is checked.
  secondLook: null,

  // Worklist.
  finding: "",
  site: undefined, // Null once every such place is confirmed.
  ...JSON.parse(sessionStorage.review ?? "{}"),
};

const painters = [];
export const onChange = (paint) => painters.push(paint);
export const isOnMap = () => ["check", "map", "worklist"].includes(state.view);
export const selectedShape = () => state.shapes.find((shape) => shape.id === state.selected?.id);
export const boundsOf = ([west, south, east, north]) => L.latLngBounds([south, west], [north, east]);
export const number = (value) => Math.round(value).toLocaleString("en");

export function update(changes) {
  Object.assign(state, changes);
  sessionStorage.review = JSON.stringify(Object.fromEntries(AFTER_RELOAD.map((name) => [name, state[name]])));
  for (const paint of painters) paint();
}
