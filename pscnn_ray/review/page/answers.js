// The answers of this visit. One counts as taken only when the server has it on disk.
import { ask } from "./server.js";

export const taken = new Map();
export const pending = new Map();
export const events = new EventTarget();
const history = [];

export const current = (id) => (pending.has(id) ? pending.get(id).answer : taken.get(id)) || null;
export const canUndo = () => history.length > 0;
const tell = (kind) => events.dispatchEvent(new Event(kind));

async function send(answers) {
  const entries = Object.entries(answers).map(([id, answer]) => [id, { answer }]);
  for (const [id, entry] of entries) pending.set(id, entry);
  tell("change");
  const stored = await ask("answers", { answers });
  for (const [id, entry] of entries) {
    if (stored) taken.set(id, entry.answer);
    if (pending.get(id) === entry) pending.delete(id);
  }
  tell("change");
  if (stored) tell("stored");
}

export function answer(ids, value) {
  if (!ids.length) return;
  history.push(Object.fromEntries(ids.map((id) => [id, current(id)])));
  return send(Object.fromEntries(ids.map((id) => [id, value])));
}

export async function markMissed({ lng, lat }) {
  const mark = await ask("missed", { lon: lng, lat });
  if (!mark) return;
  history.push({ [mark.id]: null });
  tell("change");
  tell("stored");
}

export const removeMark = (id) => send({ [id]: null });

// Returns the ids that it changes back.
export function undo() {
  const earlier = history.pop();
  if (earlier) send(earlier);
  return Object.keys(earlier ?? {});
}
