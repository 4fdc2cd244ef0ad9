// Reads the login, tests and alarms. Members that are not described here keep their YANG names.

import { Refusal } from "./connection.js";

/**
 * @typedef {import("./connection.js").Send} Send
 * @typedef {{protocol: string, id: string}} TestKey
 * @typedef {{user: ?string, "by-certificate": boolean, time: string}} Session
 * @typedef {TestKey & {key: string, name: string, health: string, labels: string[], alarms: Alarm[]}} Test
 *   an entry of /tests, with its labels as NAME=VALUE and the alarms that stand
 * @typedef {{key: string, name: string, severity: string, since?: string, text?: string, handling?: string,
 *   isShelved?: boolean, isThreshold?: boolean, test?: Test}} Alarm
 * @typedef {{hostname?: string, tests: Test[], alarms: Alarm[], hasAlarmList: boolean}} Status
 *   without the list, the only alarms are the tests' crossed thresholds
 */

/** From worst to best. A health is unknown if the user may not read it. */
export const HEALTHS = ["down", "failed", "unknown", "degraded", "pending", "ok", "stopped"];
const SEVERITIES = ["critical", "major", "minor", "warning", "indeterminate"];

const JSON_TYPE = "application/yang-data+json";
const OPERATIONAL = "/restconf/ds/ietf-datastores:operational";
const TESTS = `${OPERATIONAL}/ippmd-results:tests/test`;
const LIST_FIELDS =
  "description;label;source;target;member-link;network-instance;dscp;health;reason;since;" +
  "alarm(raised;since;severity;text);" +
  "latest(end-time;loss-ratio;avg-delay;avg-variation;forward(avg-delay;avg-variation))";
const ALARM_FIELDS = "is-cleared;last-raised;perceived-severity;alarm-text";
const ALARMS =
  `${OPERATIONAL}/ietf-alarms:alarms?fields=shelved-alarms/shelved-alarm(${ALARM_FIELDS};shelf-name);` +
  `alarm-list(number-of-alarms;alarm(${ALARM_FIELDS};operator-state-change))`;

/** @param {Send} send @param {RequestInit} [options] @returns {Promise<Session>} */
export async function readSession(send, options) {
  return JSON.parse(await send("/session", options));
}

/** @param {Send} send @param {string} user @param {string} password @returns {Promise<Session>} */
export function logIn(send, user, password) {
  const credentials = btoa(String.fromCodePoint(...new TextEncoder().encode(`${user}:${password}`)));
  return readSession(send, { method: "POST", headers: { Authorization: `Basic ${credentials}` } });
}

/**
 * All tests, worst first as in `ippmd show`, or all that there is about one.
 * @param {Send} send @param {TestKey} [only] @returns {Promise<Status>}
 */
export async function readStatus(send, only) {
  const hostname = await read(send, `${OPERATIONAL}/ietf-system:system/hostname`);
  const [entries = [], lists] = await Promise.all([
    read(send, only ? testUrl(only) : `${TESTS}?fields=${LIST_FIELDS}`),
    read(send, ALARMS),
  ]);
  const tests = entries.map(asTest).sort(worstFirst);
  const { "number-of-alarms": number, alarm: listed = [] } = lists?.["alarm-list"] ?? {};
  const hasAlarmList = number !== undefined && (number === 0 || listed.length > 0);
  const alarms = listedAlarms([...listed, ...(lists?.["shelved-alarms"]?.["shelved-alarm"] ?? [])], tests);
  // The list lacks one that the user may not read there, or that was purged while it stood.
  const known = new Set(alarms.map((alarm) => alarm.key));
  for (const alarm of tests.flatMap(crossedThresholds)) if (!known.has(alarm.key)) alarms.push(alarm);
  const rank = (alarm) => SEVERITIES.indexOf(alarm.severity) + (alarm.isShelved ? SEVERITIES.length : 0);
  alarms.sort((a, b) => rank(a) - rank(b) || (a.since < b.since) - (a.since > b.since));
  for (const alarm of alarms) alarm.test?.alarms.push(alarm);
  return { hostname, tests, alarms, hasAlarmList };
}

/** @param {Send} send @param {TestKey} test @param {object} range @returns {Promise<object[]>} oldest first */
export async function readIntervals(send, test, range) {
  const intervals = [];
  for (let after = 0; after !== undefined; ) {
    const output = await read(send, `${testUrl(test)}/get-history`, post("ippmd-results", { ...range, after }));
    intervals.push(...(output?.interval ?? []));
    after = output?.["continue-after"];
  }
  return intervals;
}

/** The test's entry, with the report's range. @param {Send} send @param {TestKey} test @param {object} input */
export async function readReport(send, test, input) {
  const output = await read(send, "/restconf/operations/ippmd-reports:get-report", reportRequest(test, input));
  if (!output?.test) throw new Refusal(404, "");
  return { ...output.test[0], from: output.from, to: output.to };
}

/** As HTML. @param {Send} send @param {TestKey} test @param {object} range @returns {Promise<string>} */
export function readReportDocument(send, test, range) {
  return send("/report", reportRequest(test, { ...range, step: "automatic" }));
}

/** @param {TestKey} test @returns {string} */
export function testKey({ protocol, id }) {
  return `${protocol} ${id}`;
}

/** @param {TestKey} test @returns {string} */
function testUrl({ protocol, id }) {
  return `${TESTS}=${encodeURIComponent(protocol)},${encodeURIComponent(id)}`;
}

/** @param {TestKey} test @param {object} input @returns {RequestInit} */
function reportRequest({ protocol, id }, input) {
  return post("ippmd-reports", { ...input, test: [{ protocol, id }] });
}

/** @param {string} module @param {object} input @returns {RequestInit} */
function post(module, input) {
  return { method: "POST", headers: { "Content-Type": JSON_TYPE }, body: JSON.stringify({ [`${module}:input`]: input }) };
}

/** The one member of the reply. @param {Send} send @param {string} url @param {RequestInit} [options] */
async function read(send, url, options) {
  const body = await send(url, options);
  return body && Object.values(JSON.parse(body))[0];
}

/** @param {object} entry @returns {Test} */
function asTest(entry) {
  const key = testKey(entry);
  const labels = (entry.label ?? []).map(({ name, value = "" }) => `${name}=${value}`);
  return Object.assign(entry, { key, name: entry.description || key, labels, alarms: [], health: entry.health ?? "unknown" });
}

/** Broken tests, then those with alarms, then those with loss. @param {Test} a @param {Test} b @returns {number} */
function worstFirst(a, b) {
  const rank = (test) => HEALTHS.indexOf(test.health);
  const brokenRank = (test) => Math.min(rank(test), HEALTHS.indexOf("degraded"));
  const crossed = (test) => test.alarm?.filter((threshold) => threshold.raised).length ?? 0;
  const loss = (test) => Number(test.latest?.["loss-ratio"] ?? 0);
  return brokenRank(a) - brokenRank(b) || crossed(b) - crossed(a) || loss(b) - loss(a) || rank(a) - rank(b);
}

/** Those of the agent itself, and those of `tests`. @param {object[]} entries @param {Test[]} tests @returns {Alarm[]} */
function listedAlarms(entries, tests) {
  const byKey = new Map(tests.map((test) => [test.key, test]));
  return entries.flatMap((entry) => {
    const { resource, "alarm-type-id": type, "alarm-type-qualifier": qualifier, "shelf-name": shelf } = entry;
    const owner = testOfResource(resource);
    const test = byKey.get(owner);
    if (entry["is-cleared"] || (owner && !test)) return [];
    const kind = type.split(":").pop();
    // A test's alarms repeat its name, labels and ends, which the page shows beside them.
    const brief = qualifier ? test?.alarm?.find(({ name }) => name === qualifier)?.text : test?.reason;
    return {
      key: test && qualifier ? thresholdKey(test, qualifier) : `${resource} ${type} ${qualifier}`,
      isThreshold: Boolean(test && qualifier),
      name: test ? qualifier || kind : `${kind} ${qualifier}`.trim(),
      severity: entry["perceived-severity"] ?? "indeterminate",
      since: entry["last-raised"],
      text: (test?.health !== "pending" && brief) || entry["alarm-text"],
      handling: shelf === undefined ? operatorState(entry) : `shelved by ${shelf}`,
      isShelved: shelf !== undefined,
      test,
    };
  });
}

/** @param {Test} test @returns {Alarm[]} */
function crossedThresholds(test) {
  const crossed = (test.alarm ?? []).filter((threshold) => threshold.raised);
  return crossed.map((it) => ({ severity: "indeterminate", ...it, key: thresholdKey(test, it.name), isThreshold: true, test }));
}

/** @param {Test} test @param {string} name @returns {string} */
function thresholdKey(test, name) {
  return JSON.stringify([test.key, name]);
}

/** The key of the test that a resource names, by a path or in words. @param {string} resource @returns {string=} */
function testOfResource(resource) {
  const [, protocol, , id] =
    resource.match(/^\/.*?protocol='(.*?)'\]\[id=(['"])(.*)\2\]$/s) ?? resource.match(/^(\S+)( test )(.*)$/s) ?? [];
  return protocol && testKey({ protocol, id });
}

/** @param {object} entry of the alarm list @returns {string | undefined} */
function operatorState({ "operator-state-change": changes = [], "last-raised": raised }) {
  const latest = changes.toSorted((a, b) => Date.parse(b.time) - Date.parse(a.time))[0];
  const verb = { ack: "acknowledged", closed: "closed" }[latest?.state];
  // The state outlasts a clearing, and a new outage must not look dealt with.
  const isOld = Date.parse(latest?.time) < Date.parse(raised);
  return verb && `${isOld ? "raised again since it was " : ""}${verb} by ${latest.operator}${latest.text ? `: ${latest.text}` : ""}`;
}
