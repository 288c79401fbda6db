// The three views, the totals above them, and the keys.
import * as answers from "./answers.js";
import { lookCloser, lookedAt, number, stopLooking, zoomBy } from "./cards.js";
import * as grid from "./grid.js";
import * as map from "./map.js";
import { ask } from "./server.js";

const element = (id) => document.getElementById(id);
const setting = await ask("setting");
const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const FOLLOW_EVERY_MS = 2000;
let view, status;

function teachingAdvice() {
  const { change, settled, answers: recent } = status.recent;
  const given = `${number(setting.candidates - status.answers.unanswered)} of ${number(setting.candidates)} answered.`;
  if (change === null) return `${given} Large and doubtful ones come first, and the totals follow each screen.`;
  const effect = `${given} The last ${recent} changed ${percent(change)} of the kept area`;
  return settled ? `${effect}, so teaching has settled. Go on to Check.` : `${effect}, so more teaching will help.`;
}

function checkingProgress() {
  const { estimate: e, answers: { checks } } = status;
  if (!e) return `Answer in order. The estimate appears after ${status.fewest_checks - checks} more.`;
  const margin = (e.area_high_m2 - e.area_low_m2) / 2 / Math.max(e.area_m2, 1);
  return `Real: ${number(e.capacity_kwp)} kWp ±${percent(margin)} ` +
    `(95%: ${number(e.capacity_low_kwp)} to ${number(e.capacity_high_kwp)}), from ${number(checks)} checks`;
}

function showStatus(latest) {
  if (!(status = latest ?? status)) return;
  element("totals").textContent =
    `${number(status.installations)} installations · ${number(status.area_m2)} m² · ${number(status.capacity_kwp)} kWp`;
  element("save").textContent = status.saved ? "Saved" : "Save";
  element("save").disabled = status.saved;
  const [progress, advice] = {
    teach: () => ["Is most of the outline solar panels?", teachingAdvice()],
    check: () => [checkingProgress(), "A random sample. It can't see arrays that were never proposed, or outlines that are too wide."],
    map: () => ["Click a find to answer it, or bare ground to mark a missed array.",
      `${number(status.answers.missed)} marked as missed. They have no outline, so they serve for training and not for the total.`],
  }[view]();
  element("progress").textContent = progress;
  element("advice").textContent = advice;
  element("advice").classList.toggle("settled", view === "teach" && status.recent.settled);
}

async function open(name) {
  view = name === "check" || (name === "map" && setting.bounds) ? name : "teach";
  history.replaceState(null, "", `#${view}`);
  for (const tab of document.querySelectorAll("[data-view]")) tab.setAttribute("aria-current", tab.dataset.view === view);
  for (const id of ["grid", "rest", "next"]) element(id).hidden = view === "map";
  element("map").hidden = view !== "map";
  stopLooking();
  showStatus();
  await (view === "map" ? map.show(setting.bounds) : grid.show(view));
  showTools();
  showStatus(await ask("status"));
}

function showTools() {
  element("undo").disabled = !answers.canUndo();
  element("next").classList.toggle("main", !grid.unanswered().length);
}

async function save() {
  Object.assign(element("save"), { textContent: "Saving …", disabled: true });
  showStatus(await ask("save", {}));
}

function undo() {
  const [first] = answers.undo();
  if (view !== "map") grid.moveToId(first);
}

function toggleOutlines() {
  element("outlines").setAttribute("aria-pressed", !document.body.classList.toggle("bare"));
}

function answerByKey(value, forTheRest) {
  if (view === "map") {
    if (lookedAt()) answers.answer([lookedAt().id], value);
    stopLooking();
  } else if (forTheRest) grid.answerRest(value);
  else grid.answerChosen(value);
}

function actionOf(event) {
  const key = event.key.toLowerCase();
  const value = { y: "yes", n: "no", u: "unsure" }[key];
  if (element("welcome").open || event.altKey || ((event.ctrlKey || event.metaKey) && !"zs".includes(key))) return;
  if (["enter", " "].includes(key) && event.target.matches("button, a") && !lookedAt()) return;
  if (value) return () => event.repeat || answerByKey(value, event.shiftKey);
  const always = { z: undo, o: toggleOutlines, s: save, "?": element("help").onclick, 1: () => open("teach"), 2: () => open("check"), 3: () => open("map") };
  const closer = lookedAt() ? { " ": stopLooking, "+": () => zoomBy(-1), "=": () => zoomBy(-1), "-": () => zoomBy(1) } : {};
  const own = view === "map" ? { enter: lookedAt() ? stopLooking : map.clickMiddle } : {
    enter: () => open(view),
    " ": () => grid.chosen() && lookCloser(grid.chosen()),
    arrowleft: () => grid.move(-1, 0),
    arrowright: () => grid.move(1, 0),
    arrowup: () => grid.move(0, -1),
    arrowdown: () => grid.move(0, 1),
  };
  return { ...always, ...own, ...closer }[key];
}

document.addEventListener("keydown", (event) => {
  const action = actionOf(event);
  if (action) {
    event.preventDefault();
    action();
  }
});
answers.events.addEventListener("change", showTools);
answers.events.addEventListener("stored", async () => {
  showStatus(status && { ...status, saved: false });
  if (answers.pending.size) return;
  if (view === "map") map.refresh();
  if (view !== "teach" || !grid.unanswered().length) showStatus(await ask("status"));
});

for (const tab of document.querySelectorAll("[data-view]")) tab.onclick = () => open(tab.dataset.view);
for (const button of document.querySelectorAll("[data-rest]")) {
  button.onclick = () => grid.answerRest(button.dataset.rest);
}
// After a click, the next Enter or Space must not press that button again.
element("bar").addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
element("save").onclick = save;
element("undo").onclick = undo;
element("outlines").onclick = toggleOutlines;
element("next").onclick = () => open(view);
element("help").onclick = () => element("welcome").showModal();
element("welcome").onclose = () => {
  sessionStorage.welcomed = true;
  if (view !== "map") grid.move(0, 0);
};

// Another command, or an edit in QGIS, may change the map while this page is open.
async function follow(before) {
  if (!element("trouble").hidden) return setTimeout(() => follow(before), FOLLOW_EVERY_MS);
  const { stamp } = await fetch("stamp").then((response) => response.json()).catch(() => ({}));
  if (!stamp) return;
  if (before && stamp !== before) {
    if (view === "map") map.refresh();
    showStatus(await ask("status"));
  }
  setTimeout(() => follow(stamp), FOLLOW_EVERY_MS);
}

await follow();
document.title = `Review of ${(element("name").textContent = setting.name)}`;
document.querySelector("[data-view=map]").hidden = !setting.bounds;
await open(location.hash.slice(1));
if (!sessionStorage.welcomed && status?.answers.unanswered === setting.candidates) element("welcome").showModal();
document.body.dataset.ready = true;
