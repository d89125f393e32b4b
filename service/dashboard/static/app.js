// Entry point: authenticates, then renders the view that the URL hash names.

import { renderBuildingHeader, renderTopBar, showAttribution } from "./layout.js";
import { buildApiPath, getJson } from "./lib/api.js";
import { h, renderEmptyState, renderError, setChildren } from "./lib/dom.js";
import { createButton } from "./lib/forms.js";
import { setPageTimezone } from "./lib/messages.js";
import { openPage } from "./lib/polling.js";
import { parseRoute } from "./lib/routes.js";
import { getApiKey, getCaller, setPageBuilding } from "./lib/session.js";
import { setDefaultUnits } from "./lib/units.js";
import { authenticateKey, createSignInForm, finishProviderSignIn } from "./sign_in.js";

const TITLES = {
  overview: "Buildings",
  add: "Add a building",
  audit: "Audit log",
  controls: "Controls",
  faults: "Faults",
  history: "History",
  savings: "Savings",
  data: "Data",
  settings: "Settings",
  setup: "Set-up",
  zones: "Zones",
};
const main = document.getElementById("main");
let signOutReason;
const renderHomeLink = () => h("a", { href: "#/" }, "See all buildings");

const showTopBar = () => setChildren(document.getElementById("top"), renderTopBar(parseRoute(location.hash), showPage));

function showSignIn(reason) {
  openPage();
  document.title = "Sign in · zoneflow";
  showTopBar();
  setChildren(main, createSignInForm(reason, showPage));
  main.querySelector("input").focus();
}

async function showPage() {
  const page = openPage();
  const route = parseRoute(location.hash);
  setPageBuilding(route?.buildingId);
  showTopBar();
  if (!route) return void setChildren(main, renderEmptyState("There is no such page.", renderHomeLink()));

  const { view, buildingId, part } = route;
  const header = h("div");
  const root = h("div", { class: `view view-${view}`, "aria-busy": true });
  const footer = h("footer", { class: "muted" });
  setChildren(main, header, root, footer);
  // A building's header polls its mode. Other pages need a request of their own to notice an outage.
  if (!buildingId) page.startPolling(30, () => getJson("/v1/me"));
  try {
    const building = buildingId && (await getJson(buildApiPath(buildingId)));
    const module = await import(`./views/${view}.js`);
    if (!page.isOpen()) return;
    if (building) setDefaultUnits(building);
    setPageTimezone(building?.timezone);
    const names = [TITLES[view] ?? part, building?.name ?? buildingId, "zoneflow"];
    document.title = names.filter(Boolean).join(" · ");
    if (building) setChildren(header, renderBuildingHeader(view, buildingId, building, page));
    if (building) page.startPolling(300, () => showAttribution(footer, buildingId));
    const { startPolling, onLeave } = page;
    await module.default(root, { buildingId, part, building, startPolling, onLeave });
  } catch (error) {
    // Reload, because browsers cache a failed module import.
    const retryButton = createButton("Try again", () => location.reload());
    setChildren(root, renderError(error), h("div", { class: "actions" }, retryButton, renderHomeLink()));
  } finally {
    root.removeAttribute("aria-busy");
  }
}

async function handleNavigation() {
  // A URL such as /#key=KEY signs in. Browsers never send the hash, and it is removed from the history here.
  const urlKey = new URLSearchParams(location.hash.slice(1)).get("key");
  if (urlKey) history.replaceState(null, "", "#/");
  const key = urlKey ?? getApiKey();
  if (!key) return showSignIn(signOutReason);
  signOutReason = undefined;
  try {
    if (urlKey || !getCaller()) await authenticateKey(key);
  } catch (error) {
    return showSignIn(`${error.message} ${error.remedy}`);
  }
  return showPage();
}

addEventListener("signedout", (/** @type {CustomEvent} */ event) => {
  signOutReason = event.detail;
  showSignIn(signOutReason);
});
addEventListener("units", showTopBar);
addEventListener("hashchange", () => {
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  handleNavigation();
});
await finishProviderSignIn().catch((error) => (signOutReason = `${error.message} ${error.remedy}`));
handleNavigation();
