// Talks to the tracker's API, and keeps the user's token.
//
// The token travels in a header and never in a cookie, so another site cannot act with it.

const TOKEN_KEY = `safemargin.token ${location.pathname}`;

// The tracker refused a request, or did not answer. In the second case, `status` is 0.
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// Returns the browser's storage of this name. Where that is forbidden, values last until a reload.
export function storage(name) {
  try {
    return window[name] ?? inMemory();
  } catch {
    return inMemory();
  }
}

function inMemory() {
  const values = new Map();
  return { getItem: (key) => values.get(key) ?? null, setItem: (key, value) => values.set(key, value), removeItem: (key) => values.delete(key) };
}

const tokens = storage("localStorage");
export const savedToken = () => tokens.getItem(TOKEN_KEY);
export const saveToken = (token) => tokens.setItem(TOKEN_KEY, token);
export const forgetToken = () => tokens.removeItem(TOKEN_KEY);

export const conjunctionPath = (id) => `api/conjunctions/${encodeURIComponent(id)}`;

// Returns the JSON `body` and the `total` of a listing, or throws an `ApiError`. With `json`, it posts.
export async function request(path, { json, token = savedToken(), timeoutMs = 10000 } = {}) {
  // A relative address would carry any password in the page's own address, which fetch refuses.
  const address = new URL(path, location.origin + location.pathname);
  const headers = { ...(token && { Authorization: `Bearer ${token}` }), ...(json && { "Content-Type": "application/json" }) };
  const options = { headers, method: json ? "POST" : "GET", body: JSON.stringify(json), signal: AbortSignal.timeout(timeoutMs) };
  let response, text;
  try {
    response = await fetch(address, options);
    text = await response.text();
  } catch {
    throw new ApiError(0, "The tracker does not answer.");
  }
  if (response.ok) return { body: JSON.parse(text), total: Number(response.headers.get("X-Total-Count")) };
  // The tracker's own errors are plain sentences. A page of HTML comes from a proxy in front of it.
  const isPlain = response.headers.get("Content-Type")?.startsWith("text/plain");
  throw new ApiError(response.status, isPlain ? sentence(text) : `The server answered with status ${response.status}.`);
}

export const sentence = (text) => text.trim().replace(/^[a-z](?![a-z]*_)/, (first) => first.toUpperCase()).replace(/[^.?!]$/, "$&.");
