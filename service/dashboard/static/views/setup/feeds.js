// A building's feeds: their status, and the forms that configure them.

import { buildApiPath, createResource, deleteResource, getJson, postJson, putJson } from "../../lib/api.js";
import { h, renderBadge, renderCard, renderEmptyState, renderTable, setChildren, showToast } from "../../lib/dom.js";
import { confirmAction, createButton, createField, createForm, createInput, createSelect } from "../../lib/forms.js";
import { formatWarnings, localizeTimes } from "../../lib/messages.js";
import { refreshPage } from "../../lib/polling.js";
import { hasPermission } from "../../lib/session.js";
import { formatTime } from "../../lib/time.js";
import { createDraft, createFieldLens } from "../settings/draft.js";
import { createSchemaFields } from "../settings/fields.js";
import { createPanelSwitcher } from "./components.js";
import { getSeriesOptions } from "./series.js";

const SOURCES = {
  nws: [
    "US National Weather Service",
    "It is free, and covers the United States. Sunshine is estimated from its sky cover. It gives no past weather.",
  ],
  open_meteo: [
    "Open-Meteo",
    "It covers the world, with sunshine, and with past weather for the calibration. Data: Open-Meteo.com, CC BY 4.0.",
  ],
};
const DEFAULT_NAMES = { price_per_kwh: "prices" };
const STATUS_BADGES = {
  new: ["Not fetched yet"],
  working: ["Working", "good"],
  waiting: ["Waiting for data"],
  failing: ["Failing", "warn"],
};
const US_TIMEZONES = /^US\/|Honolulu|^America\/(New_York|Chicago|Denver|Phoenix|Los_Angeles|Anchorage|Boise|Detroit|Indiana|Kentucky)/;

const fetchFeeds = async (buildingId) => (await getJson(buildApiPath(buildingId, "feeds"))).items;
const describeSource = (feed) => SOURCES[feed.preset]?.[0] ?? feed.url;

/** Returns `stem`, with a number if one of `feeds` has that name. */
function chooseUnusedName(stem, feeds) {
  let name = stem;
  for (let number = 2; feeds.some((feed) => feed.name === name); number++) name = `${stem}-${number}`;
  return name;
}

/** Adds a feed, or replaces the one of that name among `feeds` if the user confirms. Then fetches it. */
async function setFeed(buildingId, feeds, name, feed) {
  const path = buildApiPath(buildingId, "feeds", name);
  const existing = feeds.find((item) => item.name === name);
  if (existing) {
    const content = h("p", null, `It now fetches from ${describeSource(existing)}.`);
    await confirmAction({
      title: `Replace the feed ${name}?`,
      content,
      label: "Replace it",
      isDanger: true,
      action: () => putJson(path, feed),
    });
  } else await createResource(path, feed);
  await postJson(`${path}/fetch`).finally(refreshPage);
}

const removeFeed = (buildingId, feed) =>
  confirmAction({
    title: `Remove the feed ${feed.name}?`,
    content: h("p", null, `Nothing more is fetched from ${describeSource(feed)}, and its credentials are deleted. Its data is kept.`),
    label: "Remove it",
    isDanger: true,
    action: () => deleteResource(buildApiPath(buildingId, "feeds", feed.name)).then(refreshPage),
  });

/** Submitting saves the location and fetches the weather once. `currentFeed` is the existing weather feed, if any. */
export function createWeatherForm({ buildingId, building }, label, onSaved, currentFeed) {
  const draft = createDraft(buildingId, building);
  const defaultPreset = currentFeed?.preset ?? (US_TIMEZONES.test(building.timezone) ? "nws" : "open_meteo");
  const options = [...Object.entries(SOURCES).map(([name, [title]]) => [name, title]), ["", "No feed: it is posted or uploaded"]];
  const source = createSelect("preset", options, { value: defaultPreset, disabled: !hasPermission("administer") });
  const key = createInput("api_key", { autocomplete: "off", placeholder: currentFeed?.api_key && "Blank keeps the present key" });
  const sourceField = createField("Weather from", source, " ");
  const keyField = createField("Open-Meteo's key", key, "Commercial use needs one. Without it, its terms allow only non-commercial use.");
  const updateFields = () => {
    key.disabled = keyField.hidden = source.value !== "open_meteo";
    sourceField.lastChild.textContent = SOURCES[source.value]?.[1];
  };
  source.addEventListener("change", updateFields);
  updateFields();

  async function submitFeed({ preset, api_key }) {
    await draft.save();
    const feeds = await fetchFeeds(buildingId);
    const weatherFeeds = feeds.filter((feed) => feed.preset);
    const [stored] = weatherFeeds;
    if (!preset) for (const feed of source.disabled ? [] : weatherFeeds) await removeFeed(buildingId, feed);
    else if (preset === stored?.preset && !api_key)
      await postJson(buildApiPath(buildingId, "feeds", stored.name, "fetch")).finally(refreshPage);
    else await setFeed(buildingId, feeds, stored?.name ?? chooseUnusedName("weather", feeds), { preset, api_key });
    await onSaved();
  }
  const hint = h("small", null, "Any map gives them, and two decimals are enough. Chicago is at 41.88 and -87.63.");
  const feedFields = source.disabled
    ? h(
        "p",
        null,
        currentFeed ? `The weather is from ${describeSource(currentFeed)}. ` : "There is no weather feed. ",
        "Only an admin can set one.",
      )
    : h("div", { class: "fields wide" }, sourceField, keyField);
  const locationFields = createSchemaFields("Coordinates", createFieldLens(draft, "location"));
  return createForm(label, submitFeed, locationFields, hint, feedFields);
}

function createUrlFeedForm(buildingId) {
  const submitFeed = async ({ name, url, every_minutes, header, ...options }) => {
    const feeds = await fetchFeeds(buildingId);
    const stem = DEFAULT_NAMES[options.series] ?? options.series ?? "feed";
    await setFeed(buildingId, feeds, name ?? chooseUnusedName(stem, feeds), {
      url,
      every_minutes,
      options,
      headers: header ? { Authorization: header } : {},
    });
    showToast("The feed was fetched.");
  };
  const fields = h(
    "div",
    { class: "fields wide" },
    createField("Name", createInput("name", { pattern: "[^\\/]+" }), "Blank: a new feed, named after its series."),
    createField(
      "Address",
      createInput("url", { required: true, autocomplete: "off" }),
      "Its host must be in ZONEFLOW_FEED_HOSTS. It may hold {today} or {tomorrow}.",
    ),
    createField("Minutes between fetches", createInput("every_minutes", { type: "number", required: true, value: 60 })),
    createField("Its series", createSelect("series", getSeriesOptions())),
    createField("Its column", createInput("column"), "If it has several."),
    createField("Its unit", createInput("unit"), "If it does not say, such as USD/MWh."),
    createField("Its time zone", createInput("timezone"), "If its times have no offset."),
    createField("Authorization header", createInput("header", { "autocomplete": "off", "data-field": "headers" }), "If it needs one."),
  );
  return createForm("Set and fetch", submitFeed, fields);
}

export const fetchWeatherFeed = async (buildingId) => (await fetchFeeds(buildingId)).find((feed) => feed.preset);

export async function loadFeedsCard(page) {
  const { buildingId, startPolling } = page;
  const { timezone } = page.building;
  const list = h("div");
  const renderActions = (feed) => {
    const { name } = feed;
    const path = buildApiPath(buildingId, "feeds", name);
    return h(
      "div",
      { class: "actions" },
      hasPermission("operate") &&
        createButton("Fetch now", () => postJson(`${path}/fetch`).finally(refreshPage), { "aria-label": `Fetch ${name} now` }),
      hasPermission("administer") && createButton("Remove", () => removeFeed(buildingId, feed), { "aria-label": `Remove ${name}` }),
    );
  };
  const renderStatus = ({ status, last_failure: failure, ...feed }) => [
    renderBadge(...STATUS_BADGES[status]),
    h("small", null, " ", failure ? localizeTimes(failure) : formatWarnings(feed).join(" ")),
  ];
  const columns = [
    { label: "Feed", cell: (feed) => feed.name },
    { label: "From", cell: (feed) => SOURCES[feed.preset]?.[0] ?? h("span", { class: "address" }, feed.url) },
    { label: "State", cell: renderStatus },
    { label: "Last fetched", cell: (feed) => formatTime(feed.fetched_at, timezone) },
    { label: "Next", cell: (feed) => formatTime(feed.next_fetch_at, timezone) },
    { label: "Actions", cell: renderActions },
  ];
  await startPolling(30, async () => {
    const { items } = await getJson(buildApiPath(buildingId, "feeds"));
    const emptyState = renderEmptyState(
      "There is no feed.",
      "A feed fetches weather or prices on a schedule, so that nobody has to upload them.",
    );
    setChildren(list, items.length ? renderTable(columns, items, { caption: "Feeds", stack: true }) : emptyState);
  });
  const weather = createWeatherForm(page, "Set and fetch", () => showToast("The weather was saved."), await fetchWeatherFeed(buildingId));
  const forms = createPanelSwitcher("Kind of feed", [
    ["Weather", weather],
    ["Another address", createUrlFeedForm(buildingId)],
  ]);
  return renderCard(
    "Feeds",
    list,
    hasPermission("administer") && h("details", null, h("summary", null, "Set a feed"), h("div", { class: "column" }, forms)),
  );
}
