// The layout around every view: the top bar, and a building's heading and tabs.

import { buildApiPath, getJson } from "./lib/api.js";
import { h, renderError, setChildren } from "./lib/dom.js";
import { createButton } from "./lib/forms.js";
import { buildPageHref } from "./lib/routes.js";
import { getCaller, getRole, hasPermission } from "./lib/session.js";
import { formatCount, getUnitSystem, setUnitSystem } from "./lib/units.js";
import { endSession } from "./sign_in.js";

const renderLink = (text, href, isCurrent) => h("a", { href, "aria-current": isCurrent ? "page" : null }, text);

export function renderTopBar(route, redraw) {
  const brand = h("a", { class: "brand", href: "#/" }, h("img", { src: "static/icon.svg", alt: "" }), "zoneflow");
  if (!getCaller()) return brand;
  const view = route?.buildingId ? "overview" : route?.view;
  const renderUnitButton = (name, label) => {
    const selectUnits = () => {
      setUnitSystem(name);
      redraw();
    };
    return createButton(label, selectUnits, { "aria-pressed": getUnitSystem() === name });
  };
  return [
    createButton("Skip to content", () => document.getElementById("main").focus(), { class: "skip" }),
    brand,
    h(
      "nav",
      { "aria-label": "Main" },
      renderLink("Buildings", "#/", view === "overview"),
      renderLink("Faults", "#/faults", view === "faults"),
      hasPermission("operate", getCaller().role) && getCaller().buildings == null && renderLink("Add a building", "#/add", view === "add"),
      renderLink("Audit log", "#/audit", view === "audit"),
      renderLink("API", "docs"),
    ),
    h("div", { class: "segments", role: "group", "aria-label": "Units" }, renderUnitButton("si", "SI"), renderUnitButton("us", "US")),
    h("span", { class: "caller" }, getCaller().name ? `${getCaller().name} (${getRole()})` : getRole()),
    createButton("Sign out", endSession),
  ];
}

/** Open-Meteo's licence requires a link wherever its data, or a result derived from it, is shown. */
export async function showAttribution(footer, buildingId) {
  const { attribution } = await getJson(buildApiPath(buildingId, "feeds"));
  if (!attribution) return;
  const { text, url, license, license_url: licenseUrl } = attribution;
  setChildren(footer, h("small", null, renderLink(text, url), " (", renderLink(license, licenseUrl), "), interpolated."));
}

export function renderBuildingHeader(view, buildingId, building, page) {
  const renderTab = (text, name) => renderLink(text, buildPageHref(buildingId, name), view === name);
  /** @type {<T>(name: string, modulePromise: Promise<T>, render: (module: T) => Node) => Node} */
  const mountModule = (name, modulePromise, render) => {
    const slot = h("div", { class: `slot-${name}` });
    modulePromise
      .then((module) => page.isOpen() && setChildren(slot, render(module)))
      .catch((error) => setChildren(slot, renderError(error)));
    return slot;
  };
  const details = [
    formatCount(building.zones.length, "zone"),
    `times in ${building.timezone}`,
    building.clock === "simulated" && "simulated clock",
  ];
  return [
    h(
      "div",
      { class: "heading" },
      h("div", null, h("h1", null, building.name || buildingId), h("p", { class: "muted" }, details.filter(Boolean).join(" · "))),
      mountModule("mode", import("./views/mode.js"), (module) => module.createModeSwitch(buildingId)),
    ),
    h(
      "nav",
      { class: "tabs", "aria-label": "Building" },
      renderLink("Live", buildPageHref(buildingId), view === "building"),
      renderLink("Zones", buildPageHref(buildingId, "zones"), ["zones", "zone", "handler"].includes(view)),
      renderTab("Faults", "faults"),
      renderTab("Controls", "controls"),
      renderTab("History", "history"),
      renderTab("Savings", "savings"),
      renderTab("Audit", "audit"),
      renderTab("Data", "data"),
      renderTab("Settings", "settings"),
      renderTab("Set-up", "setup"),
    ),
    mountModule("alerts", import("./views/alerts.js"), (module) => module.createAlertList(buildingId)),
  ];
}
