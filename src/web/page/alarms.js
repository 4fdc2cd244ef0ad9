// The table of standing alarms, in both views.

import { element, problem, small, table } from "./dom.js";
import { labelLinks } from "./filter.js";
import { badge, since } from "./format.js";
import { link } from "./route.js";

/** @typedef {import("./agent.js").Alarm} Alarm */

/**
 * With a `route`, it has columns that say whose each alarm is.
 * @param {Alarm[]} alarms @param {number} now @param {import("./route.js").Route} [route] @returns {Element}
 */
export function alarmTable(alarms, now, route) {
  const owner = {
    Test: ({ test }) => (test ? element("a", { href: link({ test }) }, test.name) : "The agent"),
    Labels: ({ test }) => test && labelLinks(test, route),
  };
  const columns = {
    Severity: (alarm) => [badge(alarm.severity), alarm.isShelved && badge("shelved")],
    ...(route && owner),
    Alarm: (alarm) => [element("strong", {}, alarm.name), alarm.text && `${alarm.isThreshold ? ", when raised" : ""}: ${alarm.text}`, small(alarm.handling)],
    Since: (alarm) => since(alarm.since, now),
  };
  return table(alarms, columns, { key: (alarm) => alarm.key });
}

/** An empty table must not pass for no alarms. @param {import("./agent.js").Status} status @returns {Element | false} */
export function missingListNote({ hasAlarmList }) {
  return !hasAlarmList && problem("You may not read the alarm list, so only crossed thresholds are shown.");
}
