// Shows a satellite's burn plan on a concern's page.

import { conjunctionPath, request, storage } from "./api.js";
import { cell, element, link } from "./dom.js";
import { conjunctionAddress, isOver, levelBadge, objectName } from "./labels.js";
import { duration, toSecond } from "./time.js";

const RETRY_MS = 5000;
const TIMEOUT_MS = 180000;
const MOST_UNFOLDED = 8; // With more passes than this, those that are simply clear are folded away.

// What the page shows. `request` counts the questions asked, so that a late answer is dropped.
const view = { id: null, object: null, alongTrack: false, version: "", minute: 0, request: 0, drawn: "" };
// The earliest burn time of each satellite, so that all of its concerns show the same plan.
const earliestTimes = storage("sessionStorage");
const earliestOf = (designator) => earliestTimes.getItem(`earliest burn ${designator}`) ?? "";
const setEarliest = (designator, time) => earliestTimes.setItem(`earliest burn ${designator}`, time);

const planPath = () => `${conjunctionPath(view.id)}/plan`;
const countOf = (count) => `${count} ${count === 1 ? "pass" : "passes"}`;

// Formats a part of a burn to four figures of the whole burn, as the command does.
function mmPerSecond(part, whole) {
  const decimals = Math.max(3 - Math.floor(Math.log10(1000 * whole)), 0);
  return (Number((1000 * part).toFixed(decimals)) + 0).toFixed(decimals);
}

const numberCell = (label, ...content) => cell(label, "number", ...content);

// The first column of each table is text, and the rest are aligned as numbers.
function table(className, headings, rows) {
  const head = element("tr", "", ...headings.map((text, i) => element("th", i ? "number" : "", text)));
  return element("table", className, element("thead", "", head), element("tbody", "", ...rows));
}

function optionRow(plan, option, isBest, query) {
  const lead = duration(Date.parse(plan.tca) - Date.parse(option.burn_time));
  const when = element("td", "when", toSecond(option.burn_time), element("small", "", `${lead} before TCA`));
  const speeds = [option.delta_v_m_s, ...option.delta_v_rtn_m_s].map((part, i) =>
    numberCell(["Δv (mm/s)", "R", "T", "N"][i], mmPerSecond(part, option.delta_v_m_s)),
  );
  const burn = `${option.burn_time}_${Math.trunc(1e6 * option.delta_v_m_s)}`;
  const download = element("a", "", "OPM");
  download.href = `${planPath()}.opm?${query}&${new URLSearchParams({ burn })}`;
  download.ariaLabel = `Download the burn at ${toSecond(option.burn_time)} as an OPM`;
  return element("tr", isBest ? "best" : "", when, ...speeds, numberCell("File", download));
}

function optionsTable(plan, query) {
  const least = Math.min(...plan.options.map((option) => option.delta_v_m_s));
  const rows = plan.options.map((option) => optionRow(plan, option, option.delta_v_m_s === least, query));
  return table("options", ["Burn at (UTC)", "Δv (mm/s)", "R", "T", "N", "File"], rows);
}

function passRow(pass) {
  const other = link(conjunctionAddress(pass.id), objectName(pass.other));
  const warning = pass.warning && element("small", "note", pass.warning);
  const after = !pass.is_checked ? element("strong", "note", "not checked") : pass.after ? levelBadge(pass.after) : "no burn";
  const cells = [numberCell("TCA (UTC)", toSecond(pass.tca)), numberCell("Now", levelBadge(pass.level)), numberCell("After", after)];
  return element("tr", "", element("td", "other", other, warning), ...cells);
}

function passList(passes, isUnfolded) {
  const listed = (some) => table("passes", ["Pass with", "TCA (UTC)", "Now", "After the best burn"], some.map(passRow));
  const isQuiet = (pass) => passes.length > MOST_UNFOLDED && pass.level === "clear" && !pass.warning;
  const [shown, quiet] = [passes.filter((pass) => !isQuiet(pass)), passes.filter(isQuiet)];
  const folded = element("details", "", element("summary", "", `${quiet.length} more that are clear, and were checked`), listed(quiet));
  folded.open = isUnfolded;
  const checked = passes.filter((pass) => pass.is_checked).length;
  const heading = element("h3", "", `Checked ${checked} of this satellite's ${countOf(passes.length)} on the board`);
  return [heading, listed(shown), ...(quiet.length ? [folded] : [])];
}

function pictureOf(path) {
  const picture = element("img", "");
  picture.alt = "The level after each along-track burn at each time, with the options marked";
  picture.addEventListener("error", () => picture.replaceWith(element("p", "", "There is no picture of this plan.")));
  picture.src = path;
  return picture;
}

function answerOf(plan, query, isUnfolded) {
  const isPartial = plan.options.length && plan.passes.some((pass) => !pass.is_checked);
  const warning = "A burn may worsen a pass that was not checked. See the list below.";
  const notes = element("ul", "", ...plan.notes.map((note) => element("li", "", note)));
  const words = element("div", "", plan.options.length ? optionsTable(plan, query) : null, notes);
  return [
    element("p", "summary", plan.summary),
    ...(isPartial ? [element("p", "note", warning)] : []),
    ...(plan.before.length ? [element("div", "answer", words, pictureOf(`${planPath()}.svg?${query}&n=${view.request}`))] : []),
    ...passList(plan.passes, isUnfolded),
  ];
}

// Builds the controls: who burns, in which directions, and from when.
function choices(section, movers) {
  const earliest = element("input", "");
  earliest.type = "datetime-local";
  earliest.value = earliestOf(view.object);
  // Each keystroke is a change, so the question waits until the typing has paused.
  let typing;
  earliest.addEventListener("change", () => {
    setEarliest(view.object, earliest.value);
    clearTimeout(typing);
    view.request++;
    say(section, "Working out the least burn…");
    typing = setTimeout(() => ask(section, true), 600);
  });
  const button = (text, isPressed, change) => {
    const node = element("button", "", text);
    node.type = "button";
    node.ariaPressed = String(isPressed());
    node.addEventListener("click", () => {
      change();
      for (const other of node.parentNode.querySelectorAll("button")) other.ariaPressed = String(other.isPressed());
      earliest.value = earliestOf(view.object);
      ask(section, true);
    });
    return Object.assign(node, { isPressed });
  };
  const who = movers.map(({ name, designator }) =>
    button(`${name ?? designator} burns`, () => view.object === designator, () => (view.object = designator)),
  );
  const along = button("Along-track only", () => view.alongTrack, () => (view.alongTrack = !view.alongTrack));
  return [...who, along, element("label", "", "Earliest burn (UTC)", earliest)];
}

function say(section, text) {
  view.drawn = "";
  section.lastElementChild.replaceChildren(element("p", "", text));
}

// Asks for the plan of the chosen satellite, and draws it.
async function ask(section, isNewQuestion) {
  if (view.id === null || !view.object) return;
  const number = ++view.request;
  if (isNewQuestion) say(section, "Working out the least burn…");
  const earliest = earliestOf(view.object);
  const query = new URLSearchParams({ object: view.object, along_track: Number(view.alongTrack) });
  if (earliest) query.set("earliest", `${earliest.slice(0, 16)}:00Z`);
  const { body, status, message } = await request(`${planPath()}?${query}`, { timeoutMs: TIMEOUT_MS }).catch((error) => error);
  if (number !== view.request) return;

  if (body) {
    const text = JSON.stringify(body);
    const isUnfolded = Boolean(section.querySelector("details")?.open);
    if (text !== view.drawn) section.lastElementChild.replaceChildren(...answerOf(body, query, isUnfolded));
    view.drawn = text;
  } else if (status >= 400 && status < 500) {
    say(section, message);
  } else {
    say(section, status === 503 ? `${message} Trying again…` : "The tracker gave no plan. Trying again…");
    setTimeout(() => number === view.request && section.checkVisibility() && ask(section, false), RETRY_MS);
  }
}

// The board calls this on each redraw. It asks again after an update or a user's action, and each
// minute, since burn times go by and the satellite's other passes change.
export function showPlan(section, conjunction) {
  section.hidden = conjunction.level !== "concern" || isOver(conjunction);
  if (section.hidden) {
    Object.assign(view, { id: null, request: view.request + 1 });
    return;
  }
  const isNew = view.id !== conjunction.id;
  if (isNew) {
    const movers = conjunction.object_info.filter((object) => object.can_burn);
    Object.assign(view, { id: conjunction.id, object: movers[0]?.designator, alongTrack: false, request: view.request + 1 });
    const result = element("div", "");
    result.ariaLive = "polite";
    const heading = element("h2", "", "The least burn that clears the satellite's passes");
    const fixed = movers.filter((object) => object.is_maneuverable === false);
    const remarks = fixed.map((object) => element("p", "note", `The CDM says that ${objectName(object)} cannot manoeuvre.`));
    section.replaceChildren(heading, ...remarks, element("div", "choices", ...(movers.length ? choices(section, movers) : [])), result);
    if (!movers.length) say(section, "No burn is offered: each object is debris, a rocket body or unidentified.");
  }
  const version = `${conjunction.updates} ${conjunction.handling?.at}`;
  const isUpdated = isNew || view.version !== version;
  const minute = Math.floor(Date.now() / 60000);
  if (isUpdated || view.minute !== minute) ask(section, isUpdated);
  Object.assign(view, { version, minute });
}
