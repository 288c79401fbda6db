// Teach and My answers: a deck of cards, the one that the keys act on, and the closer look at it.
import { fetchAnswers, open, send } from "./actions.js";
import { run } from "./server.js";
import { number, onChange, state, update } from "./store.js";

export const ZOOMS = [0.5, 1, 3, 9];
const grid = document.getElementById("grid");
const holder = document.querySelector("#closer .holder");
const clamp = (value, most) => Math.min(Math.max(value, 0), most);
const indexOf = (control) => state.cards.findIndex((card) => card.id === control.closest(".card").dataset.id);

export const isUnanswered = (card) => !card.answer && !state.sending.includes(card.id);

function answer(cards, value) {
  const ids = cards.map((card) => card.id);
  if (!ids.length) return;
  run(send("answer", { ids, answer: value ?? null }, { id: ids[0] }));
  update({ sending: [...state.sending, ...ids] });
}

export const cardActions = {
  answerCard(value, control) {
    const index = indexOf(control);
    answer([state.cards[index]], value);
    update({ cursor: state.dialog ? index : index + 1 });
  },
  // Only those that have come into view, so that no picture is answered unseen.
  answerRest(value) {
    const { bottom } = grid.getBoundingClientRect();
    const isSeen = (element) => element.getBoundingClientRect().top + element.offsetWidth / 2 < bottom;
    answer(state.cards.filter((card, index) => isUnanswered(card) && isSeen(grid.children[index])), value);
    const first = state.cards.findIndex(isUnanswered);
    update({ cursor: first < 0 ? state.cards.length : first });
  },
  lookCloser: (_, control) => update(state.dialog ? {} : { dialog: "closer", cursor: indexOf(control), zoom: 1 }),
  zoomCloser: (step) => update({ zoom: clamp(state.zoom + Number(step), ZOOMS.length - 1) }),
  moveCursor: (step) => update({ cursor: clamp(state.cursor + Number(step), Math.max(0, state.cards.length - 1)) }),
  reopenSquare: (_, control) => open("check", state.cards[indexOf(control)].id),
  turnPage(step) {
    update({ deck: [], cards: [] });
    run(() => fetchAnswers(Math.max(0, state.listing.page + Number(step))));
  },
  list(listed) {
    update({ listed });
    open("answers");
  },
};

export function stepOfArrow(key) {
  const columns = getComputedStyle(grid).gridTemplateColumns.split(" ").length;
  return { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[key];
}

// An element stays while its card does, so that no picture blinks.
function paintInto(parent, cards, scale) {
  const ids = [...parent.children].map((element) => element.dataset.id);
  if (String(ids) !== String(cards.map((card) => card.id))) {
    parent.replaceChildren(...cards.map(() => document.getElementById("card").content.firstElementChild.cloneNode(true)));
  }
  cards.forEach((card, index) => paintCard(parent.children[index], card, scale));
}

function paintCard(element, card, scale) {
  const [image, svg] = [element.querySelector("img"), element.querySelector("svg")];
  const address = `pictures/${Math.max(scale, 1)}/${encodeURIComponent(card.id)}?${card.place}`;
  if (image.getAttribute("src") !== address) image.src = address;
  image.style.scale = Math.max(1 / scale, 1);
  svg.setAttribute("viewBox", [-scale, -scale, 2 * scale, 2 * scale].join(" "));
  svg.firstElementChild.setAttribute("d", card.outline);
  Object.assign(element.dataset, { id: card.id, answer: card.answer });
  element.ariaBusy = state.sending.includes(card.id);
  element.classList.toggle("chosen", card === state.cards[state.cursor]);
  element.querySelector(".size").textContent = (card.kind === "find" ? `${number(card.area_m2)} m² · ` : "") + card.standing;
  for (const button of element.querySelectorAll("button")) {
    button.hidden = !button.classList.contains(card.kind);
    button.ariaPressed = button.dataset.with === (card.answer === "drawn" ? "yes" : card.answer);
  }
}

let ringed;
onChange(() => {
  paintInto(grid, state.cards, 1);
  paintInto(holder, state.dialog === "closer" ? state.cards.slice(state.cursor, state.cursor + 1) : [], ZOOMS[state.zoom]);
  if (ringed !== grid.children[state.cursor]) {
    ringed = grid.children[state.cursor];
    ringed?.scrollIntoView({ block: "nearest" });
  }
});
