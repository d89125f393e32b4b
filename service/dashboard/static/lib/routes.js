// Builds and parses the URL hashes of the views.

/** Examples: buildPageHref(id), buildPageHref(id, "controls"), buildPageHref(id, "zone", zoneId). */
export const buildPageHref = (...segments) => `#/b/${segments.map(encodeURIComponent).join("/")}`;

export const buildZoneHref = (buildingId, zoneId) => buildPageHref(buildingId, "zone", zoneId);
export const buildHandlerHref = (buildingId, handlerId) => buildPageHref(buildingId, "handler", handlerId);

/** Renders the current view again, with a freshly fetched building. */
export const reloadView = () => dispatchEvent(new HashChangeEvent("hashchange"));

const TOP_VIEWS = new Map([
  ["", "overview"],
  ["add", "add"],
  ["audit", "audit"],
  ["faults", "faults"],
]);
const BUILDING_VIEWS = ["zones", "faults", "controls", "history", "savings", "audit", "data", "settings", "setup"];
const VIEWS_WITH_PARTS = ["zone", "handler", "savings", "settings", "setup"];

/** @returns {{view: string, buildingId?: string, part?: string} | null} Null if `hash` matches no view. */
export function parseRoute(hash) {
  let segments;
  try {
    segments = hash
      .replace(/^#\/?|\/$/g, "")
      .split("/")
      .map(decodeURIComponent);
  } catch {
    return null;
  }
  const [prefix, buildingId, view, part] = segments;
  if (segments.length === 1) return TOP_VIEWS.has(prefix) ? { view: TOP_VIEWS.get(prefix) } : null;
  if (prefix !== "b" || !buildingId) return null;
  if (segments.length === 2) return { view: "building", buildingId };
  if (segments.length === 3 && BUILDING_VIEWS.includes(view)) return { view, buildingId };
  return segments.length === 4 && VIEWS_WITH_PARTS.includes(view) ? { view, buildingId, part } : null;
}
