// Bounds each request. Reports and imports can take minutes, so a probe distinguishes a slow request from a hung service.

import { Problem } from "./problems.js";

const PROBE_INTERVAL_S = 4;
const PROBE_TIMEOUT_S = 15;
// The service ends its own work sooner, so this only catches a lost connection.
const REQUEST_TIMEOUT_S = 330;
const UPLOAD_TIMEOUT_S = 3600;

let pendingProbe = null;

/** Resolves to whether the service responds at all. Concurrent callers share one request. */
function probeService(url, headers) {
  const controller = new AbortController();
  const timer = setTimeout(() => controller.abort(), 1000 * PROBE_TIMEOUT_S);
  pendingProbe ??= fetch(url, { headers, signal: controller.signal })
    .then(
      () => true,
      () => false,
    )
    .finally(() => (pendingProbe = null));
  return pendingProbe.finally(() => clearTimeout(timer));
}

/** Returns the Response with its whole body received, or throws a Problem. */
export async function fetchWithTimeout(
  url,
  init,
  probeUrl,
  timeoutS = init.body instanceof FormData ? UPLOAD_TIMEOUT_S : REQUEST_TIMEOUT_S,
) {
  const controller = new AbortController();
  const deadline = setTimeout(() => controller.abort(), 1000 * timeoutS);
  const watchdog = setInterval(async () => (await probeService(probeUrl, init.headers)) || controller.abort(), 1000 * PROBE_INTERVAL_S);
  try {
    const response = await fetch(url, { ...init, signal: controller.signal });
    return response.status === 204 ? response : new Response(await response.arrayBuffer(), response);
  } catch {
    const detail = controller.signal.aborted ? "The service is not responding." : "The service cannot be reached.";
    const outcome = init.method === "GET" ? "" : "The request may or may not have taken effect. ";
    throw new Problem({ detail, remedy: `${outcome}Check that the service is running and that you are connected.` });
  } finally {
    clearTimeout(deadline);
    clearInterval(watchdog);
  }
}
