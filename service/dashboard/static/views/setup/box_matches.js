// The table in which each box of a trend export is matched to a zone.

import { h, renderBadge, renderTable } from "../../lib/dom.js";
import { createInput } from "../../lib/forms.js";
import { createDatalist } from "./components.js";

function renderStatus({ zone, proposed, corrected }) {
  if (zone == null) return renderBadge("No zone", "warn");
  if (proposed) return renderBadge("Proposed", "info");
  return renderBadge(corrected ? "Corrected" : "Same name", "good");
}

/** `onMatch(box, zoneId)` receives a blank `zoneId` for no zone. Boxes that need a check come first. */
export function renderBoxMatches(boxes, zoneIds, onMatch) {
  if (!boxes.length) return null;
  const needsCheck = ({ box, zone, corrected }) => corrected || zone !== box;
  const datalist = createDatalist(h("input"), zoneIds);
  const createZoneInput = ({ box, zone }) =>
    createInput(null, {
      value: zone ?? "",
      list: datalist.id,
      placeholder: "None",
      "aria-label": `Zone of ${box}`,
      onchange: (event) => onMatch(box, event.target.value.trim()),
    });
  const columns = [
    { label: "Box in the file", cell: ({ box }) => box },
    { label: "Zone", cell: createZoneInput },
    { label: "Match", cell: renderStatus },
  ];
  const rows = boxes.toSorted((left, right) => needsCheck(right) - needsCheck(left));
  return h(
    "details",
    { class: "box-matches", open: boxes.some(needsCheck) },
    h("summary", null, "Each box's zone"),
    renderTable(columns, rows, { caption: "Boxes", stack: true }),
    datalist,
  );
}
