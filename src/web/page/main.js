// Starts the page: the login, the view that the address names, and the warning when its figures are not current.

import { logIn, readSession, testKey } from "./agent.js";
import { Feed, elapsed, send } from "./connection.js";
import { Detail } from "./detail.js";
import { update } from "./dom.js";
import { timeText } from "./format.js";
import { Overview } from "./overview.js";
import { currentRoute, decode } from "./route.js";

/**
 * @typedef {object} View
 * @property {(route: import("./route.js").Route) => Feed[]} feeds those that it needs. The first gives a Status,
 *   and the warning is about that one.
 * @property {(route: import("./route.js").Route, now: number) => import("./dom.js").Child} render
 * @property {() => string} title
 * @property {(event: Event, route: import("./route.js").Route) => void} handle
 */

const byId = (id) => document.getElementById(id);
const [main, form] = [document.querySelector("main"), byId("login")];

/** It costs the agent next to nothing, so it is what notices a stall when the tests are many and read seldom. */
const session = new Feed((send) => readSession(send).then(noteClock), Infinity, sessionChanged);
/** What turns `elapsed` into the time on the agent's clock. */
let clockOffset = 0;
/** @type {string | undefined} */
let user;
/** @type {Overview} */
let overview;
/** @type {View | undefined} */
let view;
/** @type {Feed[]} */
let feeds = [];
/** When the agent was last found not to answer. No earlier read counts as current. */
let lostAt = -Infinity;
/** The key of the test that was just left, from whose row the keyboard goes on. @type {string | undefined} */
let lastOpened;

/** @param {import("./agent.js").Session} answer @returns {import("./agent.js").Session} */
function noteClock(answer) {
  if (!user || !session.isOverdue) clockOffset = Date.parse(answer.time) - elapsed();
  return answer;
}

function sessionChanged() {
  if (!session.error) {
    if (feeds.some((feed) => feed.readAt < lostAt)) feeds.forEach((feed) => feed.refresh());
    showSession(session.value, "Your login has ended. Log in again.");
  }
  showFreshness();
}

/** @param {import("./agent.js").Session} answer @param {string} [ending] what to say if it ends a login */
function showSession(answer, ending = "") {
  const previous = user;
  user = answer.user ?? undefined;
  byId("user").textContent = user ?? "";
  byId("log-out").hidden = !user || answer["by-certificate"];
  if (user) session.start();
  else session.stop();
  if (form.hidden === Boolean(user) && user === previous) return;

  // Nothing that one user has read is left for the next.
  form.hidden = Boolean(user);
  byId("login-problem").textContent = previous && !user ? ending : "";
  byId("agent").textContent = location.host;
  [overview, view] = [new Overview(render), undefined];
  main.replaceChildren();
  navigate();
  if (!user) form.elements.user.focus();
}

/** @param {HashChangeEvent} [event] */
function navigate(event) {
  const [route, previous] = [currentRoute(), view];
  if (!user) view = undefined;
  else if (!route.test) view = overview;
  else if (view?.key !== testKey(route.test)) view = new Detail(route.test, overview.address, render);
  const pageIn = (url) => url.match(/[?&]page=(\d+)/)?.[1];
  const turnedPage = event && view === previous && pageIn(event.newURL) && pageIn(event.newURL) !== pageIn(event.oldURL);
  const needed = view?.feeds(route) ?? [];
  feeds.filter((feed) => !needed.includes(feed)).forEach((feed) => feed.stop());
  feeds = needed;
  feeds.forEach((feed) => feed.start());
  if (view && view !== previous) {
    lastOpened = previous?.key;
    main.replaceChildren();
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  render();
  if (turnedPage) byId("tests")?.scrollIntoView();
}

function render() {
  if (feeds[0]?.value) byId("agent").textContent = feeds[0].value.hostname ?? location.host;
  update(main, view?.render(currentRoute(), elapsed() + clockOffset));
  if (lastOpened && feeds[0]?.value) {
    const row = [...main.querySelectorAll("#tests tr[data-key]")].find((row) => row.dataset.key === lastOpened);
    if (document.activeElement === main) row?.querySelector("a").focus();
    lastOpened = undefined;
  }
  showFreshness();
}

/** Why the figures are not current, if they are not. @returns {string | undefined} */
function trouble() {
  if (!user && !form.hidden) return undefined;
  if (session.error || session.isOverdue) {
    lostAt = elapsed();
    return session.error?.message ?? "The agent does not answer";
  }
  const { error, value, readAt, isOverdue } = feeds[0] ?? {};
  if (error) return error.status ? `The agent refuses to be read: ${error.message}` : error.message;
  if (value && readAt < lostAt) return "The agent answers again, and is being read";
  return isOverdue ? "The agent is slow to answer" : undefined;
}

function showFreshness() {
  const cause = trouble();
  const readAt = feeds[0]?.value && timeText(feeds[0].readAt + clockOffset);
  const warning = cause ? `${cause}.${readAt ? ` These figures are from ${readAt}, and are not current.` : ""}` : "";
  // A screen reader announces each change.
  if (byId("warning").textContent !== warning) byId("warning").textContent = warning;
  byId("warning").hidden = !cause;
  byId("updated").textContent = readAt && !cause ? `Updated ${readAt.slice(11)}` : "";
  main.classList.toggle("stale", Boolean(cause));
  const parts = [cause ? "Not current" : view?.title(), view && byId("agent").textContent, "ippmd"];
  document.title = parts.filter(Boolean).join(" · ");
}

/** @param {string} name @param {string} password */
async function submit(name, password) {
  byId("login-problem").textContent = "";
  try {
    showSession(noteClock(await logIn(send, name, password)));
    if (!user) byId("login-problem").textContent = "The agent has refused that user and password.";
  } catch (error) {
    byId("login-problem").textContent = `${error.message}.`;
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const { user: name, password } = form.elements;
  await submit(name.value, password.value);
  password.value = "";
  if (!user) password.focus();
});
byId("log-out").addEventListener("click", async () => {
  // If the agent does not answer, the warning says so and the user stays logged in.
  await readSession(send, { method: "DELETE" }).then(showSession, () => {});
});
for (const type of ["input", "click", "keydown", "pointerdown", "pointermove"]) {
  main.addEventListener(type, (event) => view?.handle(event, currentRoute()));
}
addEventListener("hashchange", navigate);
addEventListener("resize", render);
setInterval(showFreshness, 500);
new ResizeObserver(([{ target }]) => {
  document.documentElement.style.scrollPaddingTop = `${target.offsetHeight + 12}px`;
}).observe(document.querySelector("header"));

// A display without a keyboard has its login in the URL.
const { username, password } = new URL(document.URL);
if (username) await submit(decode(username), decode(password));
// Every link on the page would have the password in it.
if (username && user) location.replace(`${location.origin}/${location.hash}`);
session.start();
