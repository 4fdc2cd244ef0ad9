// Requests to the agent, and the feeds that repeat them.

/** @typedef {(path: string, options?: RequestInit) => Promise<string | undefined>} Send */

/** All times are in milliseconds. An answer that is this late is overdue. */
const GRACE = 4000;
/** A connection can be dead with no sign of it, so a request is given up once it has been silent for so long. */
const MAX_SILENCE = 15_000;
/** The same for a report, of which nothing is sent until all is made. */
const MAX_OPERATION_SILENCE = 120_000;
const LEAST_PAUSE = 2000;
const LONGEST_PAUSE = 60_000;

const clock = { slept: 0, lead: Date.now() - performance.now() };

/** A time that never steps back, and that goes on while the device sleeps. @returns {number} */
export function elapsed() {
  const lead = Date.now() - performance.now();
  if (lead > clock.lead + 1000) clock.slept += lead - clock.lead;
  clock.lead = lead;
  return performance.now() + clock.slept;
}

/** The agent has answered with an error. */
export class Refusal extends Error {
  /** @param {number} status @param {string} body */
  constructor(status, body) {
    super(errorMessage(body) ?? `status ${status}`);
    this.status = status;
  }
}

/** The body of the reply. A node that is missing, or that the user may not read, has none. @type {Send} */
export async function send(path, options = {}) {
  const [abort, decoder, parts] = [new AbortController(), new TextDecoder(), []];
  const watch = () => setTimeout(() => abort.abort(), options.body ? MAX_OPERATION_SILENCE : MAX_SILENCE);
  let [silence, reply] = [watch()];
  try {
    const headers = { "ippmd-status-page": "1", ...options.headers };
    // Not a relative URL: the page's own may have a password in it, which fetch refuses.
    reply = await fetch(location.origin + path, { ...options, headers, cache: "no-store", signal: abort.signal });
    for (let reader = reply.body?.getReader(), part; reader && !(part = await reader.read()).done; ) {
      parts.push(decoder.decode(part.value, { stream: true }));
      clearTimeout(silence);
      silence = watch();
    }
  } catch {
    throw new Error(abort.signal.aborted ? "The agent does not answer" : "The agent cannot be reached");
  } finally {
    clearTimeout(silence);
  }
  if (reply.status === 404 || reply.status === 204) return undefined;
  if (!reply.ok) throw new Refusal(reply.status, parts.join(""));
  return parts.join("");
}

/** A value that is read again and again while the feed runs. @template T */
export class Feed {
  /** @type {T | undefined} */
  value;
  /** Why the latest read failed. @type {Error | undefined} */
  error;
  /** When the read of `value` began, by `elapsed`. */
  readAt = -Infinity;

  #read;
  #share;
  #onChange;
  /** How long the agent took over each of the latest reads. @type {number[]} */
  #costs = [];
  #startedAt = 0;
  #isRunning = false;
  #isReading = false;
  #timer;

  /**
   * @param {(send: Send) => Promise<T>} read
   * @param {number} share the part of its time that the agent may spend on this feed
   * @param {() => void} onChange
   */
  constructor(read, share, onChange) {
    [this.#read, this.#share, this.#onChange] = [read, share, onChange];
  }

  start() {
    if (this.#isRunning) return;
    [this.#isRunning, this.#startedAt] = [true, elapsed()];
    if (this.error || elapsed() > this.readAt + this.#period) [this.value, this.error] = [];
    this.#schedule(this.value === undefined ? 0 : this.readAt + this.#period - elapsed());
  }

  stop() {
    this.#isRunning = false;
    clearTimeout(this.#timer);
  }

  /** Reads now, unless it is reading already. */
  refresh() {
    this.#schedule(0);
  }

  get isOverdue() {
    const due = this.value === undefined ? this.#startedAt : this.readAt + this.#period + 2 * this.#cost;
    return elapsed() > due + GRACE;
  }

  /** The least of a few, so that a stall does not pass for work. */
  get #cost() {
    return this.#costs.length > 0 ? Math.min(...this.#costs) : 0;
  }

  get #period() {
    // The first read also pays for a connection and a check of the password.
    if (this.#costs.length < 2) return Math.max(LEAST_PAUSE, this.#cost);
    return Math.min(LONGEST_PAUSE, Math.max(LEAST_PAUSE, this.#cost / this.#share));
  }

  /** @param {number} pause */
  #schedule(pause) {
    clearTimeout(this.#timer);
    if (this.#isRunning && !this.#isReading) this.#timer = setTimeout(() => this.#update(), pause);
  }

  async #update() {
    const began = elapsed();
    let cost = 0;
    const timedSend = async (...request) => {
      const start = performance.now();
      return send(...request).finally(() => (cost += performance.now() - start));
    };
    this.#isReading = true;
    try {
      [this.value, this.error, this.readAt] = [await this.#read(timedSend), undefined, began];
      this.#costs = [cost, ...this.#costs.slice(0, 2)];
    } catch (error) {
      this.error = error;
      if (error.status === 403) this.value = undefined;
    }
    this.#isReading = false;
    const isUnanswered = this.error && !(this.error instanceof Refusal);
    this.#schedule(isUnanswered ? LEAST_PAUSE : began + this.#period - elapsed());
    if (this.#isRunning) this.#onChange();
  }
}

/** @param {string} body @returns {string | undefined} */
function errorMessage(body) {
  try {
    return JSON.parse(body)["ietf-restconf:errors"].error[0]["error-message"];
  } catch {
    return undefined;
  }
}
