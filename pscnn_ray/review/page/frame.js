// Draws all that lies around the cards and the map: the words, the controls and the dialogs.
import { ZOOMS, isUnanswered } from "./cards.js";
import { boundsOf, isOnMap, number, onChange, selectedShape, state, update } from "./store.js";
import { wordsOfSite } from "./worklist.js";

const all = (selector) => document.querySelectorAll(selector);

const isInView = (square) => state.place && boundsOf(state.place).contains(boundsOf(square.focus.bounds));

// What data-when and data-if may ask for. A "!" before a name turns it round.
function conditions() {
  const { status, square, draft, listing, deck } = state;
  const shape = selectedShape();
  const isShown = (id) => state.shapes.some((own) => own.id === id);
  return {
    [state.view]: true,
    onMap: isOnMap(),
    trouble: state.trouble,
    estimate: status?.quote.leaves_out.length,
    justSaved: state.justSaved,
    unsaved: status && !status.saved && !state.saving,
    undo: status?.undo || state.sending.length,
    redo: status?.redo,
    cards: state.cards.length,
    unanswered: state.cards.some(isUnanswered),
    newer: listing.page > 0,
    older: deck.length && listing.first + deck.length <= listing.count,
    square: square !== null,
    seen: square && !state.loading && state.outlines && (state.secondLook || (isInView(square) && square.arrays.every(isShown))),
    hasWorklist: status?.has_worklist,
    siteSeen: state.site && !state.loading && state.outlines && state.site.arrays.every(isShown),
    arrays: square?.arrays.length,
    secondLook: state.secondLook,
    selected: shape,
    answered: shape?.answer,
    mark: shape?.answer === "missed",
    draft,
    adding: draft?.adding,
    corners: draft?.polygons[0][0].length > 2,
  };
}

function wordsOfDraft({ adding, offeredAt }) {
  if (adding) return ["Click the corners of the array.", "Then keep the outline, or click its first corner again."];
  const advice = "Drag a corner to move it, or the middle of an edge to add one.";
  return [offeredAt ? "The network saw this faintly. Is it the array's outline?" : "Move the corners onto the array.", advice];
}

function wordsOfCheck() {
  const { square, secondLook, status } = state;
  if (square === null) return ["All the ground is checked.", "Save, to write the total into the report."];
  if (!square) return ["Fetching a square …", ""];
  if (secondLook) {
    const effect = `${secondLook.effect_kwp > 0 ? "adds" : "takes off"} about ${number(Math.abs(secondLook.effect_kwp))} kWp`;
    return ["Look again: is your correction right?", `This square stands for others like it, so it ${effect}.`];
  }
  const task = `Round ${square.round}, square ${square.in_round.join(" of ")}: is the map right inside the frame?`;
  if (!state.outlines) return [task, "Show the outlines again to confirm it."];
  if (!isInView(square)) return [task, "Go back to the whole square to confirm it."];
  const isEarly = status && !status.has_checks && !status.teaching.is_settled;
  const early = isEarly ? " Teach first if you can: the first check freezes the map, and a better map needs fewer." : "";
  return [task, `Click a wrong outline to remove or change it, and a missed array to draw it.${early}`];
}

function wordsOfView() {
  const { status, listing, cards } = state;
  if (state.draft) return wordsOfDraft(state.draft);
  if (state.view === "check") return wordsOfCheck();
  if (state.view === "worklist") return wordsOfSite(state);
  if (state.view === "teach") return ["Is most of the outline solar panels?", status?.teaching.advice];
  if (state.view === "answers") {
    if (!listing.count) return ["There are no such answers yet.", ""];
    const range = `${number(listing.first)} to ${number(listing.first + Math.max(cards.length - 1, 0))} of ${number(listing.count)}`;
    return [`Your answers: ${range}`, "The latest come first. Press another button to change one."];
  }
  const alone = state.world?.title ? `${state.world.title} has no georeference, so it is shown alone. Next find leads to any others. ` : "";
  const more = state.leftOut ? `Zoom in to see ${number(state.leftOut)} more.` : "";
  return ["Click a find to answer it, or a missed array to draw it.", alone + more];
}

function texts() {
  const [task, advice] = wordsOfView();
  const quote = state.status?.quote ?? { label: "", details: [], leaves_out: [] };
  const [shape, card] = [selectedShape(), state.cards[state.cursor]];
  const question = `${number(shape?.area_m2)} m², ${shape?.counted ? "counted" : "not counted"}. Is it solar panels?`;
  return {
    task,
    advice,
    notice: state.notice,
    trouble: state.trouble,
    headline: quote.figure ? `${quote.label}: ${quote.figure}` : quote.label,
    details: quote.details.join("; "),
    ownSum: quote.own_sum,
    explanation: quote.explanation,
    leavesOut: quote.leaves_out.length ? `The range leaves out ${quote.leaves_out.join("; ")}.` : "",
    save: state.saving ? "Saving …" : state.status?.saved ? "Saved" : "Save",
    selected: shape?.answer === "missed" ? "Your mark of a missed array. Only an outline counts." : question,
    closer: card && `${number(card.side_m * ZOOMS[state.zoom])} m across, in ${card.file}. ${state.notice || state.trouble}`,
  };
}

onChange(() => {
  const [holding, words] = [conditions(), texts()];
  const hold = (list) => list.split(" ").every((name) => Boolean(holding[name.replace("!", "")]) !== name.startsWith("!"));
  for (const element of all("[data-when]")) element.hidden = !hold(element.dataset.when);
  for (const element of all("[data-if]")) element.disabled = !hold(element.dataset.if);
  for (const element of all("[data-text]")) {
    const text = words[element.dataset.text] ?? "";
    if (element.textContent !== text) element.textContent = text; // A screen reader reads each change aloud.
  }
  for (const tab of all("nav button")) tab.ariaCurrent = tab.dataset.with === state.view;
  for (const button of all("[data-do=toggleOutlines]")) button.ariaPressed = state.outlines;
  for (const button of all("[data-do=answerSelected][data-with]")) {
    button.ariaPressed = button.dataset.with === selectedShape()?.answer.replace("drawn", "yes");
  }
  for (const name of ["undo", "redo"]) document.getElementById(name).title = state.status?.[name] ?? "";
  for (const name of ["only", "listed", "finding"]) document.getElementById(name).value = state[name];
  for (const dialog of all("dialog")) {
    if (dialog.open !== (dialog.id === state.dialog)) dialog.open ? dialog.close() : dialog.showModal();
  }
  document.body.classList.toggle("bare", !state.outlines);
  document.body.classList.toggle("on-map", isOnMap());
});

for (const dialog of all("dialog")) dialog.addEventListener("cancel", () => update({ dialog: "", welcomed: true }));
