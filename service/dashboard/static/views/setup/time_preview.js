// Previews a file's first and last times and its mean day, in which a wrong time zone is visible.

import { createTimeChart } from "../../lib/chart.js";
import { h } from "../../lib/dom.js";
import { formatClock, formatDuration, formatTimestamp } from "../../lib/time.js";
import { createUnitAware } from "../../lib/unit_change.js";
import { getDisplayFormat, SERIES } from "./series.js";

const HOUR_S = 3600;
const formatHour = (timeS) => `${formatClock(timeS - HOUR_S / 2, "UTC")} to ${formatClock(timeS + HOUR_S / 2, "UTC")}`;

function createProfileChart({ series, values }, building) {
  const { unit, decimals, convert } = getDisplayFormat(series, building);
  const times = values.map((_value, hour) => (hour + 0.5) * HOUR_S);
  const peakIndex = values.indexOf(Math.max(...values.filter((value) => value != null)));
  const { label } = SERIES[series];
  return createTimeChart({
    title: `${label} on the mean day, highest from ${formatHour(times[peakIndex])}`,
    unit,
    decimals,
    height: 130,
    timezone: "UTC", // The hours are local already.
    times,
    series: [{ label, values: values.map((value) => (value == null ? null : convert(value))) }],
    formatX: formatHour,
  });
}

/** Renders the times of an import's response. `subject` starts the first sentence. */
export function renderTimePreview(subject, { start, end, timezone, profiles, step_minutes: stepMinutes = 0 }, building = {}) {
  const range = `${formatTimestamp(start, timezone)} to ${formatTimestamp(end, timezone)}`;
  return [
    h("p", null, `${subject}, from ${range} in ${timezone}`, stepMinutes >= 1 && `, every ${formatDuration(60 * stepMinutes)}`, "."),
    profiles.length > 0 && [
      createUnitAware(() => profiles.map((profile) => createProfileChart(profile, building))),
      h("small", null, "If these hours are shifted, check the building's time zone, or give the file's own under “Reading options”."),
    ],
  ];
}
