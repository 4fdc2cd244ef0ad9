// A test's figures as tables: those of its latest interval, and its report on a range.

import { element, note, small, table } from "./dom.js";
import { badge, count, counted, delay, duration, durationText, percent, time } from "./format.js";
import { byDirection, stretch } from "./history.js";
import { DIRECTIONS } from "./plot.js";

/** @typedef {import("./dom.js").Child} Child */

/** Of outages and of windows. The document to download has more. */
const MAX_ROWS = 20;

/** A row for each direction that has figures. @param {object} entry an interval or a report @returns {Child} */
export function directionTable(entry) {
  const figures = byDirection(entry);
  const rows = [...DIRECTIONS].map(([key, title]) => ({ ...figures[key], key, title }));
  const shown = rows.filter((row) => row["loss-count"] !== undefined || row["avg-delay"] !== undefined);
  const percents = new Set(shown.flatMap((row) => row.percentile?.map((each) => each.percent) ?? []));
  const percentile = (wanted) => [`p${Number(wanted)}`, (row) => delay(row.percentile?.find((each) => each.percent === wanted)?.delay)];
  const columns = {
    Lost: (row) => count(row["loss-count"]),
    Loss: (row) => percent(row["loss-ratio"]),
    Least: (row) => delay(row["min-delay"]),
    Mean: (row) => delay(row["avg-delay"]),
    ...Object.fromEntries([...percents].sort((a, b) => a - b).map(percentile)),
    Greatest: (row) => delay(row["max-delay"]),
    Variation: (row) => delay(row["avg-variation"]),
  };
  const options = { figures: Object.keys(columns), key: (row) => row.key };
  return shown.length > 0 && table(shown, { Direction: (row) => element("strong", {}, row.title), ...columns }, options);
}

/** @param {Object<string, Child>} values by name; those that are absent are left out @returns {Element} */
export function facts(values) {
  const present = Object.entries(values).filter(([, value]) => value);
  return element("dl", {}, present.map(([name, value]) => element("div", { "data-key": name }, element("dt", {}, name), element("dd", {}, value))));
}

/** @param {object} report @returns {Child} */
export function reportTables(report) {
  const length = (entry) => durationText(stretch(entry).end - stretch(entry).start);
  // The report cuts outages and windows to its range.
  const edge = (text, bound, words) => [time(text), small(Date.parse(text) === Date.parse(bound) && words)];
  const when = {
    Start: (entry) => edge(entry.start, report.from, "or before the range"),
    End: (entry) => (entry.ongoing ? "ongoing" : edge(entry.end, report.to, "and still open then")),
    Length: length,
  };
  const value = (objective) => (objective.metric === "delay" ? delay : percent)(objective.value);
  return [
    (report.note ?? []).map((text) => note(`Note: ${text}.`)),
    facts({
      Availability: percent(report.availability),
      Available: duration(report["available-time"]),
      Unavailable: duration(report["unavailable-time"]),
      Maintenance: duration(report["excluded-time"]),
      Unmeasured: duration(report["unmeasured-time"]),
      Sent: count(report["sent-packets"]),
    }),
    directionTable(report),
    list("objective", report.objective, {
      Verdict: (objective) => badge(objective.verdict),
      Objective: (objective) => [`${objective.name}: ${objective.text}`, small(objective.reason)],
      Measured: value,
    }),
    list("outage", report.outage?.toReversed(), { ...when, "In maintenance": (outage) => duration(outage["excluded-time"]) }),
    list("maintenance window", report.maintenance?.toReversed(), { Window: (window) => [window.name, small(window.description)], ...when }),
  ];
}

/** @param {string} noun @param {object[] | undefined} entries @param {object} columns @returns {Child} */
function list(noun, entries, columns) {
  if (!entries) return undefined;
  const rest = entries.length > MAX_ROWS && note(`These are the last ${MAX_ROWS}. The report to download has the others.`);
  return element("div", { "data-key": noun }, element("h3", {}, counted(entries.length, noun)), table(entries.slice(0, MAX_ROWS), columns), rest);
}
