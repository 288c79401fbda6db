// Requests go out one at a time, so answers arrive in the order in which they were given.
const trouble = document.getElementById("trouble");
const GONE = "The review's server doesn't answer, so the last answer was not taken. All that were shown as taken " +
  "are stored. Run `pscnn review` again, and open its new link.";
let queue = Promise.resolve();

async function send(path, body) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, options).catch(() => null);
  const content = await response?.json().catch(() => null);
  trouble.hidden = Boolean(response?.ok && content);
  if (trouble.hidden) return content;
  trouble.textContent = content?.error ?? (response?.status === 500 ? "That failed. The terminal says why." : GONE);
  return null;
}

// Resolves to the answer, or to null after showing what went wrong.
export const ask = (path, body) => (queue = queue.then(() => send(path, body)));
