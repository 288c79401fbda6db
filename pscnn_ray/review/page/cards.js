// A candidate's picture with its three buttons, and the closer look at one.
import { answer, events, pending, taken } from "./answers.js";

const closer = document.getElementById("closer");
const ZOOMS = [0.5, 1, 3, 9];
let shown, zoom;

export const number = (value) => Math.round(value).toLocaleString("en");

export function cardOf(candidate, scale = 1) {
  const card = document.getElementById("card").content.firstElementChild.cloneNode(true);
  const [image, svg] = [card.querySelector("img"), card.querySelector("svg")];
  card.candidate = candidate;
  card.dataset.id = candidate.id;
  image.src = `pictures/${Math.max(scale, 1)}/${candidate.id}`;
  image.style.scale = Math.max(1 / scale, 1);
  svg.setAttribute("viewBox", [-scale, -scale, 2 * scale, 2 * scale].join(" "));
  svg.firstElementChild.setAttribute("d", candidate.outline);
  const opinion = "kept" in candidate ? ` · ${candidate.kept ? "kept" : "rejected"}` : "";
  card.querySelector(".size").textContent = `${number(candidate.area_m2)} m²${opinion}`;
  for (const button of card.querySelectorAll("button")) {
    button.onclick = () => answer([candidate.id], button.dataset.answer);
  }
  card.querySelector(".picture").onclick = () => closer.open || lookCloser(candidate);
  paint(card);
  return card;
}

function paint(card) {
  card.dataset.taken = taken.get(card.dataset.id) ?? "";
  card.setAttribute("aria-busy", pending.has(card.dataset.id));
  for (const button of card.querySelectorAll("button")) {
    button.setAttribute("aria-pressed", button.dataset.answer === card.dataset.taken);
  }
}

export function lookCloser(candidate) {
  [shown, zoom] = [candidate, 1];
  zoomBy(0);
  if (!closer.open) closer.showModal();
}

export function zoomBy(steps) {
  zoom = Math.min(Math.max(zoom + steps, 0), ZOOMS.length - 1);
  closer.querySelector(".holder").replaceChildren(cardOf(shown, ZOOMS[zoom]));
  closer.querySelector(".file").textContent = `${number(shown.side_m * ZOOMS[zoom])} m across, in ${shown.file}`;
}

export const lookedAt = () => (closer.open ? shown : null);
export const stopLooking = () => closer.close();

for (const button of closer.querySelectorAll("[data-zoom]")) button.onclick = () => zoomBy(Number(button.dataset.zoom));
closer.onclick = (event) => event.target === closer && closer.close();
events.addEventListener("change", () => document.querySelectorAll(".card").forEach(paint));
