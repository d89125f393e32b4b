// Reads a record of the OpenEI Utility Rate Database into the building's tariff.

import { h, showToast } from "../../lib/dom.js";
import { createField, createInput } from "../../lib/forms.js";
import { formatWarnings } from "../../lib/messages.js";
import { formatCount } from "../../lib/units.js";
import { previewImport } from "../settings/review.js";
import { createTariffChangeFields } from "../settings/tariff_change.js";
import { renderWarnings } from "./components.js";
import { createFileForm, FILE_OPTIONS } from "./file_form.js";

const OPTIONS = { label: { label: "Record", hint: "Its label, if the file has several." }, encoding: FILE_OPTIONS.encoding };

const SUPPLY_PRICE = { label: "Supply price per kWh", hint: "Only for a rate that covers delivery alone." };

export function createTariffImporter(buildingId, onSaved) {
  async function previewTariff(data) {
    const {
      response,
      content: changes,
      store,
    } = await previewImport(buildingId, "tariff", data, ({ tariff }, building) => ({ ...building, tariff }));
    const storeTariff = async () => {
      const { version } = await store();
      showToast(`The tariff is in force as version ${version} of the building.`);
      onSaved();
    };
    const warnings = renderWarnings("Check these", formatWarnings(response), { supply_price_per_kwh: SUPPLY_PRICE });
    const content = [
      h("p", null, describeTariff(response.tariff)),
      warnings,
      h("details", null, h("summary", null, "What changes"), h("div", { class: "column" }, changes)),
    ];
    return { content, label: "Use this tariff", store: storeTariff };
  }

  const hint = "A rate from the OpenEI Utility Rate Database, as JSON. It replaces the present charges.";
  const supplyPrice = createField(SUPPLY_PRICE.label, createInput("supply_price_per_kwh", { type: "number", min: 0 }), SUPPLY_PRICE.hint);
  const fields = [supplyPrice, createTariffChangeFields()];
  return createFileForm({ hint, accept: ".json", fields, options: OPTIONS, preview: previewTariff, autoPreview: true });
}

function describeTariff({ name, time_of_use = [], demand_charge_per_kw, demand_charges = [], ratchets = [] }) {
  const chargeCount = demand_charges.length + (demand_charge_per_kw ? 1 : 0);
  const counts = [
    formatCount(time_of_use.length, "time-of-use rate"),
    formatCount(chargeCount, "demand charge"),
    formatCount(ratchets.length, "ratchet"),
  ];
  return `${name ?? "The tariff"} has ${counts[0]}, ${counts[1]} and ${counts[2]}.`;
}
