// Requests to the review's server. A failure becomes an error in words that the user can act on.
const GONE = "The review's server doesn't answer, so your last step was not stored. All before it were. " +
  "Run `pscnn review` again, and open its new link.";

async function request(address, options) {
  const response = await fetch(address, options).catch(() => null);
  const content = await response?.json().catch(() => null);
  if (response?.ok && content) return content;
  throw new Error(content?.error ?? (response?.status === 500 ? "That failed. The terminal says why." : GONE));
}

export const get = (path, query = {}) => request(`${path}?${new URLSearchParams(query)}`);
export const post = (path, body = {}) =>
  request(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
