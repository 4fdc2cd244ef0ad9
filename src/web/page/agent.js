// Reads tests and their history over RESTCONF, and gives both protocols one shape.

/**
 * @typedef {{name: string, url: string, condition: string, why: string, reflector: string, end?: string,
 *   loss?: number, min?: number, mean?: number, max?: number, variation?: number}} Test
 * @typedef {{start: number, end: number, sent: number, lost: number, min?: number, mean?: number,
 *   max?: number, percentiles: {percent: number, delay: number}[]}} Interval
 */

/** From worst to best. */
export const CONDITIONS = ["down", "alarm", "waiting", "loss", "ok", "starting", "idle", "disabled"];

const OVERVIEW = ["status", "reason", "path-state", "alarm", "latest"];
const STAMP = "ietf-stamp:stamp-state/stamp-session-sender-state/test-session-state";
const TWAMP = "ietf-twamp:twamp/session-sender/test-session";
const FIELDS = {
  [STAMP]: "ippmd-stamp:start-time;end-time;sent-packets;two-way-loss/loss-count;ippmd-stamp:delay-detail/two-way",
  [TWAMP]: "start-time;end-time;sent-packets;loss/two-way/loss-count;delay-detail/two-way",
};

/** @returns {Promise<Test[]>} worst first */
export async function readTests() {
  const [stamp, twamp] = await Promise.all([
    entries(STAMP, OVERVIEW.map((name) => `ippmd-stamp:${name}`).join(";")),
    entries(TWAMP, `ippmd-twamp:results(${OVERVIEW.join(";")})`),
  ]);
  const tests = [
    ...stamp.map((entry) => test(`STAMP ${entry["session-id"]}`, `${STAMP}=${entry["session-id"]}`, entry)),
    ...twamp.map((entry) =>
      test(`TWAMP ${entry.name}`, `${TWAMP}=${encodeURIComponent(entry.name)}/ippmd-twamp:results`, entry.results),
    ),
  ];
  const names = new Intl.Collator(undefined, { numeric: true });
  return tests.sort(
    (a, b) =>
      CONDITIONS.indexOf(a.condition) - CONDITIONS.indexOf(b.condition) ||
      (b.loss ?? 0) - (a.loss ?? 0) ||
      names.compare(a.name, b.name),
  );
}

/** @param {Test} test @returns {Promise<Interval[]>} oldest first */
export async function readHistory(test) {
  const history = await entries(`${test.url}/history-stats`, FIELDS[test.url.split("=")[0]]);
  const intervals = history.map((entry) => {
    const delay = entry["delay-detail"]?.["two-way"] ?? {};
    return {
      start: Date.parse(entry["start-time"]),
      end: Date.parse(entry["end-time"]),
      sent: Number(entry["sent-packets"]),
      lost: number((entry["two-way-loss"] ?? entry.loss?.["two-way"])?.["loss-count"]) ?? 0,
      min: number(delay.min),
      mean: number(delay.avg),
      max: number(delay.max),
      percentiles: (delay.percentile ?? []).map((each) => ({ percent: Number(each.percent), delay: Number(each.delay) })),
    };
  });
  return intervals.filter(({ start, end }) => end >= start).sort((a, b) => a.start - b.start);
}

/** @returns {Test} */
function test(name, url, { status, reason, alarm = [], latest = {}, "path-state": path }) {
  const raised = alarm.filter((each) => each.raised).map((each) => each.name);
  const loss = number(latest["loss-ratio"]);
  const [condition, why = ""] = [
    status === "disabled" && ["disabled"],
    path === "down" && ["down"],
    raised.length > 0 && ["alarm", raised.join(", ")],
    status === "waiting" && ["waiting", reason],
    loss > 0 && ["loss"],
    status === "idle" && ["idle"],
    [loss === undefined ? "starting" : "ok"],
  ].find(Boolean);
  const [min, mean, max, variation] = ["min-delay", "avg-delay", "max-delay", "avg-variation"].map((leaf) =>
    number(latest[leaf]),
  );
  return { name, url, condition, why, reflector: latest.reflector ?? "", end: latest["end-time"], loss, min, mean, max, variation };
}

/** The entries of a list, without module names in their members. None if the agent or the user has no such list. */
async function entries(path, fields) {
  // Not a relative URL: the page's own may have a password in it, which fetch refuses.
  const reply = await fetch(`${location.origin}/restconf/data/${path}?fields=${fields}`, {
    headers: { Accept: "application/yang-data+json" },
  });
  if (reply.status === 404) return [];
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
