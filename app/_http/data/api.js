// Asking the worker. Addresses are relative, so that the page works under a proxy's path.

const TIMEOUT_S = 60;
const TOKEN = "sketchpipe-token";

let token = null;
try {
  token = sessionStorage.getItem(TOKEN);
} catch {
  // Storage is blocked, so a token lasts until the page is loaded again.
}

export const hasToken = () => token !== null;

export function setToken(value) {
  token = value;
  try {
    if (value === null) sessionStorage.removeItem(TOKEN);
    else sessionStorage.setItem(TOKEN, value);
  } catch {
    // As above.
  }
}

/** A list repeats its parameter, and what is empty is left out. */
export function queryString(fields) {
  const pairs = Object.entries(fields).flatMap(([name, values]) =>
    [values]
      .flat()
      .filter(Boolean)
      .map((value) => [name, value]),
  );
  return new URLSearchParams(pairs).toString();
}

/** Gives `{data}`, or `{status, error}` with status 0 for no answer. Throws only if aborted. */
export async function ask(path, fields, signal) {
  let response;
  try {
    const query = queryString(fields);
    response = await fetch(`v1/${path}${query && "?"}${query}`, {
      headers: token === null ? {} : { Authorization: `Bearer ${token}` },
      cache: "no-store",
      signal: AbortSignal.any([signal, AbortSignal.timeout(TIMEOUT_S * 1000)]),
    });
    const data = await response.json();
    signal.throwIfAborted();
    if (response.ok) return { data };
    return { status: response.status, error: data.error ?? `status ${response.status}` };
  } catch (error) {
    signal.throwIfAborted();
    if (error.name === "TimeoutError") return { status: 0, error: `no answer in ${TIMEOUT_S} s` };
    if (!response) return { status: 0, error: "the worker cannot be reached" };
    return { status: response.status, error: `an unreadable answer, of status ${response.status}` };
  }
}

export const askStream = (stream, route, fields, signal) =>
  ask(`streams/${encodeURIComponent(stream)}/${route}`, fields, signal);
