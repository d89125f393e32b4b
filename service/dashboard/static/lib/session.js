// The API key and its permissions. The service enforces them; the dashboard only hides forbidden controls.

const STORAGE_KEY = "zoneflow.key";
const ROLES_BY_PERMISSION = { read: ["viewer", "operator", "admin"], operate: ["operator", "admin"], administer: ["admin"] };

let caller = null;
let pageBuildingId = null;

export const getApiKey = () => sessionStorage.getItem(STORAGE_KEY) ?? localStorage.getItem(STORAGE_KEY);

/** Returns the response of GET /v1/me, {id, name, role, buildings}, or null before sign-in. */
export const getCaller = () => caller;

/** Sets the building whose page is open, since a person's role can differ by building. */
export const setPageBuilding = (buildingId) => (pageBuildingId = buildingId);

export const getRole = () => new Map(Object.entries(caller?.building_roles ?? {})).get(pageBuildingId) ?? caller?.role;

/** `permission` is read, operate or administer. */
export const hasPermission = (permission, role = getRole()) => ROLES_BY_PERMISSION[permission].includes(role);

export const canManageKeys = () => caller?.role === "admin" && caller.buildings == null;

/** Stores `key` in sessionStorage, or in localStorage if `remember` is set. */
export function signIn(key, newCaller, remember) {
  if (remember) {
    sessionStorage.removeItem(STORAGE_KEY);
    localStorage.setItem(STORAGE_KEY, key);
  } else if (key !== getApiKey()) {
    sessionStorage.setItem(STORAGE_KEY, key);
  }
  caller = newCaller;
}

export function signOut(reason) {
  sessionStorage.removeItem(STORAGE_KEY);
  localStorage.removeItem(STORAGE_KEY);
  caller = null;
  dispatchEvent(new CustomEvent("signedout", { detail: reason }));
}
