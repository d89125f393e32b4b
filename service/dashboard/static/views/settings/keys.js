// Creates and revokes the API keys that have access to a building.

import { deleteResource, getJson, postJson } from "../../lib/api.js";
import { h, renderCard, renderEmptyState, renderNotice, renderTable, setChildren, showToast } from "../../lib/dom.js";
import { createButton, createField, createForm, createInput, createSelect } from "../../lib/forms.js";
import { refreshPage } from "../../lib/polling.js";
import { canManageKeys, getCaller } from "../../lib/session.js";
import { formatDate, formatTimestamp } from "../../lib/time.js";

const ROLES = [
  ["bms", "BMS: polls setpoints, posts readings"],
  ["viewer", "Viewer: only looks"],
  ["operator", "Operator: changes the building"],
  ["admin", "Admin: also keys and feeds"],
];

export async function issueKey(request) {
  const { key } = await postJson("/v1/keys", request);
  const keyInput = createInput(null, { value: key, readonly: true, onfocus: () => keyInput.select() });
  await refreshPage();
  return renderNotice("good", createField("The new key", keyInput, "Copy it now. It is not stored, and cannot be shown again."));
}

export function createKeysCard({ buildingId, building: { timezone }, startPolling }) {
  if (!canManageKeys())
    return renderCard("Keys", renderEmptyState("Only an admin of every building sees the keys.", "Ask one for the key that you need."));
  const [list, result] = [h("div"), h("div", { role: "status" })];
  const createRevokeButton = ({ id, name }) => {
    const revokeKey = async () => {
      await deleteResource(`/v1/keys/${encodeURIComponent(id)}`);
      showToast("The key was revoked.");
      await refreshPage();
    };
    const showConfirmation = () => revokeButton.replaceWith(createButton(`Revoke ${name || id} for good`, revokeKey, { class: "danger" }));
    const revokeButton = createButton("Revoke", showConfirmation, { "aria-label": `Revoke ${name || id}` });
    return id === getCaller().id ? "This is your key" : revokeButton;
  };
  const columns = [
    {
      label: "Name",
      cell: (key) => [key.name || key.id, key.subject && h("small", null, `signed in until ${formatTimestamp(key.expires_at, timezone)}`)],
    },
    { label: "Role", cell: (key) => key.role },
    { label: "Reaches", cell: (key) => key.buildings?.join(", ") ?? "Every building" },
    { label: "Made", cell: (key) => formatDate(key.created_at, timezone) },
    { label: "Action", cell: createRevokeButton },
  ];
  startPolling(300, async () => {
    const { items } = await getJson("/v1/keys");
    const buildingKeys = items.filter((key) => !key.revoked_at && (key.buildings?.includes(buildingId) ?? true));
    setChildren(list, renderTable(columns, buildingKeys, { caption: "Keys", stack: true }));
  });
  const submitKey = async ({ name, role, reach }) =>
    setChildren(result, await issueKey({ name, role, buildings: reach === "all" ? null : [buildingId] }));
  const fields = h(
    "div",
    { class: "fields wide" },
    createField("Who or what holds it", createInput("name", { required: true })),
    createField("Role", createSelect("role", ROLES)),
    createField(
      "It reaches",
      createSelect("reach", [
        ["this", "This building"],
        ["all", "Every building"],
      ]),
    ),
  );
  return renderCard("Keys", list, createForm("Make a key", submitKey, fields), result);
}
