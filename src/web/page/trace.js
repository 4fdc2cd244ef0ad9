// The traces that a test has made of its own path.

import { element, note, problem, small, table } from "./dom.js";
import { delay, percent, time } from "./format.js";

/** @typedef {import("./dom.js").Child} Child */

const OCCASIONS = {
  "last-good": "While the test was up",
  "last-down": "When the test went down",
  "good-before-down": "Before the test went down",
};

const OUTCOMES = {
  reached: "The destination answers.",
  "reached-by-other-flow": "The destination answers another flow, but this flow's hops do not lead up to it.",
  unreachable: "A hop says that the destination cannot be reached.",
  "no-answer": "Nothing answers from the last hop on.",
  "ttl-exceeded": "The path is too long, or has a loop.",
};

/** The latest in full, and the others folded. @param {import("./agent.js").Test} test @returns {Child} */
export function traces(test) {
  const kept = Object.entries(test["ippmd-trace:traces"] ?? {}).filter(([, trace]) => trace["start-time"]);
  if (kept.length === 0) return note("There is none that you may read. A test traces its own path if it has self-trace in its configuration.");
  kept.sort(([, a], [, b]) => Date.parse(b["start-time"]) - Date.parse(a["start-time"]));
  return kept.map(([occasion, trace], index) => {
    const title = [`${OCCASIONS[occasion]}, at `, time(trace["start-time"])];
    return index === 0
      ? element("div", { "data-key": occasion }, element("h3", {}, title), hops(trace))
      : element("details", { "data-key": occasion }, element("summary", {}, title), hops(trace));
  });
}

/** @param {object} trace @returns {Child} */
function hops(trace) {
  const findings = [
    OUTCOMES[trace.outcome],
    trace["loss-from-ttl"] && `Loss begins at hop ${trace["loss-from-ttl"]}.`,
    trace["path-mtu"] && `The path MTU is ${trace["path-mtu"]} bytes.`,
    trace["mtu-limit"]?.["black-hole"] && "Larger packets are dropped with no ICMP error.",
  ];
  const remarks = (hop) =>
    [
      hop.remarked && `re-marked to DSCP ${hop.dscp}`,
      hop.unreachable && `unreachable: ${hop.unreachable}`,
      hop["other-flow"] && "answered another flow",
    ].filter(Boolean).join(", ");
  const columns = {
    Hop: (hop) => String(hop.ttl),
    Address: (hop) => [hop.address ?? "no answer", small(hop["other-address"]?.join(", ")), small(remarks(hop))],
    Loss: (hop) => percent(hop["loss-ratio"]),
    Least: (hop) => delay(hop["min-delay"]),
    Mean: (hop) => delay(hop["avg-delay"]),
    Greatest: (hop) => delay(hop["max-delay"]),
  };
  return [
    trace.error && problem(`The trace failed: ${trace.error}.`),
    element("p", {}, findings.filter(Boolean).join(" ")),
    trace.hop && table(trace.hop, columns, { figures: ["Loss", "Least", "Mean", "Greatest"] }),
    (trace.note ?? []).map((text) => note(`Note: ${text}.`)),
  ];
}
