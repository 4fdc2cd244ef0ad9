// Reads tests and their history over RESTCONF.

/**
 * @typedef {{loss?: number, mean?: number}} OneWay
 * @typedef {{name: string, url: string, health: string, reason: string, alarms: string[], description: string,
 *   labels: string[], source?: string, target?: string, memberLink?: string, instance?: string, dscp?: number,
 *   end?: string, loss?: number, min?: number, mean?: number, max?: number, variation?: number, forward: OneWay,
 *   backward: OneWay}} Test
 * @typedef {{start: number, end: number, sent: number, lost: number, isOneWay: boolean, min?: number,
 *   mean?: number, max?: number, percentiles: {percent: number, delay: number}[]}} Interval
 */

/** From worst to best. */
export const HEALTHS = ["down", "failed", "degraded", "pending", "ok", "stopped"];

const TESTS = "ippmd-results:tests/test";
const FIELDS =
  "description;label;source;target;member-link;network-instance;dscp;health;reason;alarm(name;raised);latest";

/** @returns {Promise<Test[]>} broken ones first, then those with alarms, then those with loss */
export async function readTests() {
  const tests = ((await request(`${TESTS}?fields=${FIELDS}`)) ?? []).map(test);
  const names = new Intl.Collator(undefined, { numeric: true });
  const rank = (test) => HEALTHS.indexOf(test.health);
  const brokenRank = (test) => Math.min(rank(test), HEALTHS.indexOf("degraded"));
  return tests.sort(
    (a, b) =>
      brokenRank(a) - brokenRank(b) ||
      b.alarms.length - a.alarms.length ||
      (b.loss ?? 0) - (a.loss ?? 0) ||
      rank(a) - rank(b) ||
      names.compare(a.name, b.name),
  );
}

/** @param {Test} test @returns {Promise<Interval[]>} oldest first */
export async function readHistory(test) {
  const intervals = [];
  let after = 0;
  while (after !== undefined) {
    const output = await request(`${test.url}/get-history`, { "ippmd-results:input": { after } });
    intervals.push(...(output?.interval ?? []).map(interval));
    after = output?.["continue-after"];
  }
  return intervals.filter(({ start, end }) => end >= start).sort((a, b) => a.start - b.start);
}

/** @returns {Test} */
function test({ protocol, id, health = "failed", reason = "", description = "", label = [], alarm = [], ...more }) {
  const latest = more.latest ?? {};
  const oneWay = (figures = {}) => ({ loss: number(figures["loss-ratio"]), mean: number(figures["avg-delay"]) });
  return {
    name: `${protocol.toUpperCase()} ${id}`,
    url: `${TESTS}=${encodeURIComponent(protocol)},${encodeURIComponent(id)}`,
    health,
    reason,
    alarms: alarm.filter((each) => each.raised).map((each) => each.name),
    description,
    labels: label.map(({ name, value }) => `${name}=${value}`),
    source: more.source,
    target: more.target,
    memberLink: more["member-link"],
    instance: more["network-instance"],
    dscp: more.dscp,
    end: latest["end-time"],
    loss: number(latest["loss-ratio"]),
    min: number(latest["min-delay"]),
    mean: number(latest["avg-delay"]),
    max: number(latest["max-delay"]),
    variation: number(latest["avg-variation"]),
    forward: oneWay(latest.forward),
    backward: oneWay(latest.backward),
  };
}

/** A test without a round trip is plotted by its forward delay. @returns {Interval} */
function interval(entry) {
  const isOneWay = entry["avg-delay"] === undefined && entry.forward?.["avg-delay"] !== undefined;
  const delay = isOneWay ? entry.forward : entry;
  const mean = number(delay["avg-delay"]);
  return {
    start: Date.parse(entry["start-time"]),
    end: Date.parse(entry["end-time"]),
    sent: Number(entry["sent-packets"]),
    lost: number(entry["loss-count"]) ?? 0,
    isOneWay,
    min: number(delay["min-delay"]) ?? mean,
    mean,
    max: number(delay["max-delay"]) ?? mean,
    percentiles: (entry.percentile ?? []).map((each) => ({ percent: Number(each.percent), delay: Number(each.delay) })),
  };
}

/**
 * Reads a node, or with `input` invokes an action. The answer has no module names in its members, and is undefined
 * if there is none or the user may not see the node.
 */
async function request(path, input) {
  const type = "application/yang-data+json";
  const options = input
    ? { method: "POST", headers: { Accept: type, "Content-Type": type }, body: JSON.stringify(input) }
    : { headers: { Accept: type } };
  // Not a relative URL: the page's own may have a password in it, which fetch refuses.
  const reply = await fetch(`${location.origin}/restconf/data/${path}`, options);
  if (reply.status === 404 || reply.status === 204) return undefined;
  const body = Object.values(JSON.parse(await reply.text(), withoutModules))[0];
  if (!reply.ok) throw new Error(body.error[0]["error-message"]);
  return body;
}

function withoutModules(_, value) {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name.split(":").pop(), member]));
}

/** JSON has YANG's 64-bit numbers as strings. @returns {number | undefined} */
function number(value) {
  return value === undefined ? undefined : Number(value);
}
