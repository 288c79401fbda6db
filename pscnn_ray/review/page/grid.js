// Teach and Check: a screen of cards, and the one that the keys act on.
import { answer, current } from "./answers.js";
import { cardOf, lookCloser, lookedAt } from "./cards.js";
import { ask } from "./server.js";

const grid = document.getElementById("grid");
const cards = () => [...grid.querySelectorAll(".card")];
let cursor = 0;
let latest;

export const unanswered = () => cards().map((card) => card.dataset.id).filter((id) => !current(id));
export const chosen = () => cards()[cursor]?.candidate;

export async function show(purpose) {
  grid.replaceChildren(); // At once, so that no key answers a picture that is on its way out.
  const request = (latest = ask(`screen/${purpose}`));
  const candidates = await request;
  if (request !== latest || !candidates) return;
  grid.replaceChildren(...candidates.map((candidate) => cardOf(candidate)));
  if (!candidates.length) grid.textContent = "Every candidate has an answer, so the total is exact.";
  window.scrollTo(0, 0);
  moveTo(0);
}

function moveTo(index) {
  const all = cards();
  if (!all[index]) return;
  cursor = index;
  all.forEach((card, n) => card.classList.toggle("chosen", n === index));
  if (lookedAt()) lookCloser(chosen());
  else if (!document.querySelector("dialog[open]")) all[index].focus({ preventScroll: true });
  all[index].scrollIntoView({ block: "nearest" });
}

export function move(across, down) {
  const columns = getComputedStyle(grid).gridTemplateColumns.split(" ").length;
  moveTo(cursor + across + down * columns);
}

export const moveToId = (id) => moveTo(cards().findIndex((card) => card.dataset.id === id));

// Only those that have come into view, so that no picture is answered unseen.
export function answerRest(value) {
  const inView = cards().filter((card) => card.getBoundingClientRect().top + card.offsetWidth / 2 < innerHeight);
  answer(inView.map((card) => card.dataset.id).filter((id) => !current(id)), value);
  moveToId(unanswered()[0]);
}

export function answerChosen(value) {
  if (!chosen()) return;
  answer([chosen().id], value);
  moveTo(cursor + 1);
}

grid.addEventListener("click", (event) => {
  const index = cards().indexOf(event.target.closest(".card"));
  if (!lookedAt()) moveTo(index);
  else cursor = Math.max(index, 0);
});
