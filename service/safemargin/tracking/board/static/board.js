// Starts the board, picks the view that the address names, and keeps that view up to date.
//
// The addresses are #ID for a conjunction, #/satellite/DESIGNATOR, #/report, and none for the list.
// A view has a `main` element, the API `path()` of its data, and `draw(data, summary)`.

import { setUpActions } from "./actions.js";
import { forgetToken, request, savedToken } from "./api.js";
import { drawBanners, showNotLive } from "./banners.js";
import { conjunctionPage } from "./conjunction.js";
import { $ } from "./dom.js";
import { allConjunctions, satellite, setUpLists } from "./list.js";
import { drawSession, setUpSession } from "./session.js";
import { setClock } from "./time.js";

// The small summary is fetched often. A view's data is fetched when the summary shows a change, or
// else when it is old, since a colleague's note changes nothing in the summary.
const SUMMARY_EVERY_MS = 2000;
const DATA_EVERY_MS = 7000;
const IN_BACKGROUND_EVERY_MS = 30000;

const reportPage = { main: $("#report"), path: () => null, draw() {} };

let newestRefresh = 0;
let loaded = { key: null, at: 0, data: null };
let shownAddress = null;

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text; // A link that was cut short can end in half an escape.
  }
}

function viewAt(hash) {
  const address = decoded(hash.slice(1));
  if (address.startsWith("/satellite/")) return satellite(address.slice("/satellite/".length));
  if (address === "/report") return reportPage;
  return address && !address.startsWith("/") ? conjunctionPage(address) : allConjunctions;
}

async function dataOf(view, summary, mayReuse) {
  const path = view.path();
  const key = JSON.stringify([path, summary.newest_assessment, summary.levels, summary.priorities, summary.unacknowledged_acts]);
  if (!path || (mayReuse && key === loaded.key && Date.now() - loaded.at < DATA_EVERY_MS)) return loaded;
  const data = await request(path).catch((error) => {
    if (error.status !== 404) throw error;
    return { body: null };
  });
  return { key, at: Date.now(), data };
}

function show(view) {
  for (const main of document.querySelectorAll("main")) main.hidden = main !== view.main;
  if (shownAddress === location.hash) return;
  if (shownAddress !== null) view.main.querySelector("h1").focus({ preventScroll: true });
  shownAddress = location.hash;
  scrollTo(0, 0);
}

async function refresh({ mayReuse = false } = {}) {
  const number = ++newestRefresh;
  const view = viewAt(location.hash);
  try {
    const { body: summary } = await request("api/summary");
    const fetched = await dataOf(view, summary, mayReuse);
    if (number !== newestRefresh) return;
    loaded = fetched;
    setClock(summary.now);
    drawBanners(summary);
    drawSession(summary);
    view.draw(loaded.data, summary);
    show(view);
    document.title = summary.priorities.act ? `${summary.priorities.act} to act on · safemargin` : "safemargin";
  } catch (error) {
    if (number !== newestRefresh) return;
    if (error.status === 401 && savedToken()) {
      forgetToken(); // It has been revoked, and would hide the password that the browser may have.
      drawSession({ user: null, has_users: true });
    }
    showNotLive(error.message);
    document.title = "Not live · safemargin";
  }
}

// Refreshes at a user's request. The timer's refreshes wait for it, so they cannot overtake it.
let requested = Promise.resolve();
const refreshNow = () => (requested = refresh());

async function keepLive() {
  await requested;
  if (!document.hidden || Date.now() - loaded.at > IN_BACKGROUND_EVERY_MS) await refresh({ mayReuse: true });
  setTimeout(keepLive, SUMMARY_EVERY_MS);
}

setUpSession(refreshNow);
setUpLists(refreshNow);
setUpActions(refreshNow);
$("#report select").addEventListener("change", ({ target }) => {
  for (const link of document.querySelectorAll("#report .button")) link.search = `days=${target.value}`;
});
addEventListener("hashchange", refreshNow);
document.addEventListener("visibilitychange", () => document.hidden || refreshNow());
keepLive();
