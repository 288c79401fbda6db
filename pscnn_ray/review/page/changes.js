// The review of changes: both years of one place side by side. All that it shows is the server's last reply.
import { get, post } from "./requests.js";

const QUESTIONS = {
  new: "Is this array new?",
  removed: "Was this array removed?",
  grown: "Has this array grown?",
  shrunk: "Has this array shrunk?",
  same: "Only one map has it. Do both years show it?",
  uncertain: "What happened here?",
};
const element = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const view = { zoom: 1, outlines: true, isBusy: true, trouble: "" };
const earlierDecisions = []; // What undo restores.
let shown = { row: null, count: 0, saved: true };

// No control works until both pictures are there, so that nothing is decided unseen.
async function run(job) {
  view.isBusy = true;
  draw();
  try {
    shown = await get("change", await job());
    draw();
    if (shown.row) await Promise.all(all("#years img").map((image) => image.decode()));
  } catch (error) {
    view.trouble = error.message;
  }
  view.isBusy = false;
  draw();
}

const here = () => ({ position: shown.position });

function decide(change) {
  const { row, position } = shown;
  return run(async () => {
    await post("decide", { id: row.id, change });
    earlierDecisions.push({ id: row.id, change: row.decision, position });
    return { after: position };
  });
}

const actions = {
  decide,
  confirm: () => decide(shown.row.found),
  step: (step) => run(() => ({ position: shown.position + Number(step) })),
  save: () => run(() => post("save").then(here)),
  undo: () => run(async () => {
    const { id, change, position } = earlierDecisions.at(-1);
    await post("decide", { id, change });
    earlierDecisions.pop();
    return { position };
  }),
  toggleWider() {
    view.zoom = view.zoom === 1 ? 3 : 1;
    run(here);
  },
  toggleOutlines: () => draw((view.outlines = !view.outlines)),
  dismiss: () => draw((view.trouble = "")),
};

function drawYears({ id, captions, place, outline }) {
  all("#years figure").forEach((figure, index) => {
    const source = `pictures/${["earlier", "later"][index]}/${view.zoom}/${id}?${place}`;
    if (figure.querySelector("img").getAttribute("src") !== source) figure.querySelector("img").src = source;
    figure.querySelector("figcaption").textContent = captions[index];
    figure.querySelector("svg").setAttribute("viewBox", [-1, -1, 2, 2].map((edge) => edge * view.zoom).join(" "));
    figure.querySelector("path").setAttribute("d", outline);
  });
}

function draw() {
  const { row, position, count, open, saved } = shown;
  const isReady = row && !view.isBusy;
  const task = row ? `${position + 1} of ${count}: ${QUESTIONS[row.found]}` : "The two maps show no change.";
  const advice = open ? `${open} have no decision yet. The largest come first.` : "All are decided. Save, then sum them with `pscnn totals`.";
  const texts = { name: shown.name, headline: shown.headline, progress: shown.progress, task, advice, save: saved ? "Saved" : "Save" };
  if (shown.name) for (const [id, text] of Object.entries(texts)) element(id).textContent = text;
  const enabled = {
    save: !saved && !view.isBusy,
    undo: earlierDecisions.length && !view.isBusy,
    previous: isReady && position > 0,
    following: isReady && position < count - 1,
    wider: isReady,
    confirm: isReady && row.found !== "uncertain",
  };
  for (const [id, isEnabled] of Object.entries(enabled)) element(id).disabled = !isEnabled;
  for (const button of all("[data-do=decide]")) {
    button.disabled = !isReady || !row.choices.includes(button.dataset.with);
    button.ariaPressed = row?.decision === button.dataset.with;
  }
  element("wider").ariaPressed = view.zoom > 1;
  element("outlines").ariaPressed = view.outlines;
  element("trouble").hidden = !view.trouble;
  element("trouble").firstElementChild.textContent = view.trouble;
  element("years").hidden = element("choices").hidden = !row;
  if (row) drawYears(row);
  document.body.classList.toggle("bare", !view.outlines);
  document.body.ariaBusy = view.isBusy;
}

document.addEventListener("click", (event) => {
  const control = event.target.closest("[data-do]");
  if (event.detail) control?.blur(); // The next Enter must not press it again.
  if (control && event.detail < 2) actions[control.dataset.do](control.dataset.with);
});

document.addEventListener("keydown", (event) => {
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  if (event.altKey || event.ctrlKey || event.metaKey || (key === "Enter" && event.target.matches("button, a"))) return;
  const control = all("[data-key]").find((own) => own.dataset.key === key && own.checkVisibility());
  if (!control) return;
  event.preventDefault();
  if (!control.disabled && !event.repeat) actions[control.dataset.do](control.dataset.with);
});

await run(() => ({}));
document.body.dataset.ready = true;
