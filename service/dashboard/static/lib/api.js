// The authenticated API client. Every failure is thrown as a Problem.

import { convertProblem, Problem } from "./problems.js";
import { getApiKey, getCaller, signOut } from "./session.js";
import { fetchWithTimeout } from "./timeouts.js";

export { Problem };

const etags = new WeakMap();

/** Returns the ETag of the response that `document` was parsed from. */
export const getEtag = (document) => etags.get(document);

/** buildApiPath("a b", "plans", "latest") returns /v1/buildings/a%20b/plans/latest. */
export const buildApiPath = (...segments) => `/v1/buildings/${segments.map(encodeURIComponent).join("/")}`;

function buildUrl(path, query) {
  // Relative to the page, so that the service also works under a proxy's path prefix.
  const url = new URL(path.replace(/^\/+/, "./"), document.baseURI);
  for (const [name, rawValue] of Object.entries(query ?? {})) {
    for (const value of [rawValue].flat()) {
      if (value == null) continue;
      url.searchParams.append(name, value instanceof Date ? value.toISOString() : value);
    }
  }
  return url;
}

/**
 * Returns the Response. `body` is sent as JSON, unless it is a FormData or a Blob. `conditions` are headers such as If-Match.
 * @param {string} method
 * @param {string} path
 * @param {{query?: object, body?: any, conditions?: object, timeoutS?: number, key?: string}} options
 */
export async function sendRequest(method, path, { query, body, conditions, timeoutS, key = getApiKey() } = {}) {
  // Zoneflow-Client stops the dashboard's setpoint requests from counting as BMS polls.
  const headers = { Authorization: `Bearer ${key}`, "Zoneflow-Client": "dashboard" };
  const requestDocument = body;
  if (body != null && !(body instanceof FormData)) {
    headers["Content-Type"] = "application/json";
    if (!(body instanceof Blob)) body = JSON.stringify(body);
  }
  const init = { method, headers: { ...headers, ...conditions }, body };
  const response = await fetchWithTimeout(buildUrl(path, query), init, buildUrl("/v1/me"), timeoutS);
  if (response.ok) return response;
  const { status } = response;
  const problem = await response.json().catch(() => null);
  if (status === 401 && key && key === getApiKey())
    signOut(getCaller()?.subject ? "The session has ended." : "The key is no longer valid.");
  if (problem?.errors?.length) throw convertProblem(problem, requestDocument);
  throw new Problem({ status, detail: `The server answered ${status}.`, remedy: "Try again shortly." });
}

export async function requestJson(method, path, options) {
  const response = await sendRequest(method, path, options);
  if (response.status === 204) return null;
  const result = await response.json().catch(() => {
    throw new Problem({ detail: "The answer was cut short.", remedy: "Try again." });
  });
  if (result instanceof Object) etags.set(result, response.headers.get("ETag"));
  return result;
}

export const getJson = (path, query) => requestJson("GET", path, { query });
export const postJson = (path, body, query) => requestJson("POST", path, { body, query });
export const putJson = (path, body, query) => requestJson("PUT", path, { body, query });
/** Like `putJson`, but fails if the resource exists. */
export const createResource = (path, body) => requestJson("PUT", path, { body, conditions: { "If-None-Match": "*" } });
export const deleteResource = (path, query) => requestJson("DELETE", path, { query });

/** Like `getJson`, but returns null for status 404. */
export const getJsonOrNull = (path, query) => getJson(path, query).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

/** Saves the response body as `filename`. A plain link cannot send the Authorization header. */
export async function downloadFile(path, query, filename) {
  const response = await sendRequest("GET", path, { query });
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await response.blob());
  link.download = filename;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
