// Turns clicks, taps and keys into actions. A key presses the control that shows it, so the two always agree.
import { common, fetchSite, fetchSquare, open } from "./actions.js";
import "./frame.js";
import { cardActions, stepOfArrow } from "./cards.js";
import { groundActions } from "./ground.js";
import { pressOnMap } from "./map.js";
import { get } from "./requests.js";
import { follow, run } from "./server.js";
import { isOnMap, state, update } from "./store.js";
import { worklistActions } from "./worklist.js";

const actions = { ...common, ...cardActions, ...groundActions, ...worklistActions };
// All others ignore a key that is held down, and the second half of a double click or tap.
const REPEATABLE = ["moveCursor", "zoomCloser", "stepToFind", "toggleOutlines", "removeCorner"];

function press(control, isRepeated) {
  if (isRepeated && !REPEATABLE.includes(control.dataset.do)) return;
  actions[control.dataset.do](control.dataset.with, control);
}

document.addEventListener("click", (event) => {
  const control = event.target.closest("[data-do]:not(select)");
  if (!control) return;
  if (event.detail) control.blur(); // The next Enter or Space must not press it again.
  press(control, event.detail > 1);
});

document.addEventListener("change", ({ target }) => actions[target.dataset.do]?.(target.value));

function keyOf(event) {
  if (!/^[a-z]$/i.test(event.key)) return event.key === "=" ? "+" : event.key;
  return (event.shiftKey ? "Shift+" : "") + event.key.toLowerCase();
}

document.addEventListener("keydown", (event) => {
  const key = keyOf(event);
  if (event.altKey || ((event.ctrlKey || event.metaKey) && !["z", "Shift+z", "s"].includes(key))) return;
  if (event.target.matches("select") && /^(Arrow|Enter| )/.test(key)) return;
  if (event.target.matches("button, a") && ["Enter", " "].includes(key)) return event.repeat && event.preventDefault();

  // While a dialog is open, no key reaches what lies behind it.
  const controls = [...(document.querySelector("dialog[open]") ?? document.body).querySelectorAll("[data-key]")];
  const control = controls.find(
    (own) => own.dataset.key === key && own.checkVisibility() && !own.closest(".card:not(.chosen)"),
  );
  if (control) control.disabled || press(control, event.repeat);
  else if (state.dialog) return;
  else if (isOnMap()) {
    if (!pressOnMap(key)) return;
  } else if (stepOfArrow(key)) actions.moveCursor(stepOfArrow(key));
  else return;
  event.preventDefault();
});

await run(async () => {
  const setting = await get("setting");
  document.getElementById("name").textContent = setting.name;
  document.title = `Review of ${setting.name}`;
  update({ setting, world: state.world ?? setting.home.world });
  if (state.view === "check") await fetchSquare();
  if (state.view === "worklist") await fetchSite({});
});
// After a reload, Teach keeps its deck.
if (state.view === "answers" || (state.view === "teach" && !state.deck.length)) await open(state.view);
if (state.status?.is_new && !state.welcomed) update({ dialog: "welcome" });
document.body.dataset.ready = true;
follow();
