// Draws the two lists of conjunctions: all of them by priority, and one satellite's in time order.

import { $, cell, element, fill, link, small } from "./dom.js";
import * as labels from "./labels.js";
import { encounterMargin, length, NONE, probability } from "./numbers.js";
import { fromNow, toMinute } from "./time.js";

const PAGE_SIZE = 50;
const PRIORITIES = ["act", "prepare", "monitor"];

const chosenPriorities = new Set();
let limit = PAGE_SIZE;

const count = (number) => number.toLocaleString("en");

// Builds one row. `title` is the text of the link to the conjunction's page.
function row(status, title) {
  const { priority, level, error } = status;
  // The reasons for a harmless pass would only bury the others, so they are left to its own page.
  const reasons = [level !== "clear" && small(labels.explanation(status)), small(status.note, "note")];
  const radius = status.priority_caveat && small("assumed radius", "note");
  return element(
    "tr",
    labels.isOver(status) ? "over" : `is-${priority ?? "clear"}`,
    element("td", "badges", labels.priorityBadge(priority), labels.levelBadge(level), radius),
    element("td", "subject", link(labels.conjunctionAddress(status.id), title), ...reasons),
    cell("Decide by", "deadline", ...(labels.deadline(status) ?? [])),
    cell("TCA (UTC)", "tca", fromNow(status.tca), small(toMinute(status.tca))),
    cell("Handling", "handled", ...(labels.handlingLabel(status) ?? [])),
    cell("Pc", "number", probability(status.largest_pc), labels.trendLabel(status.trend)),
    cell("Margin", "number", ...encounterMargin(status), small(`miss ${error ? NONE : length(status.miss_distance_m)}`)),
    cell("CDM age", "number", ...labels.cdmAge(status, status)),
  );
}

// Fills the table, with a heading above the passes that are over.
function drawRows(statuses, titleOf) {
  const rows = (isOver) => statuses.filter((s) => labels.isOver(s) === isOver).map((s) => row(s, titleOf(s)));
  const over = rows(true);
  const heading = element("tr", "divider", Object.assign(element("th", "", "Passes that are over"), { colSpan: 8 }));
  fill($("#conjunctions tbody"), ...rows(false), over.length && heading, ...over);
  $("#conjunctions").hidden = !statuses.length;
}

function drawFrame({ title, shown, total, isBoardEmpty = false, isSatellite = false }) {
  fill($("#list h1"), title);
  $("#filters").hidden = isSatellite || isBoardEmpty;
  $("#list-back").hidden = !isSatellite;
  $("#empty").hidden = !isBoardEmpty;
  $("#no-match").hidden = isBoardEmpty || total > 0;
  $("#more").hidden = shown >= total;
  fill($("#more span"), `The ${count(shown)} most urgent of ${count(total)}.`);
}

export const allConjunctions = {
  main: $("#list"),
  path() {
    const filters = { priority: [...chosenPriorities], level: $("#level").value, object: $("#object").value };
    return `api/conjunctions?${new URLSearchParams({ ...filters, limit })}`;
  },
  draw({ body: statuses, total }, { levels, priorities }) {
    for (const button of $("#priorities").children) fill(button, `${button.value} ${count(priorities[button.value])}`);
    const isBoardEmpty = !Object.values(levels).some(Boolean);
    const title = priorities.act ? `${count(priorities.act)} ${priorities.act === 1 ? "pass" : "passes"} to act on` : "Conjunctions by priority";
    drawFrame({ title, shown: statuses.length, total, isBoardEmpty });
    drawRows(statuses, labels.pairName);
  },
};

// The API gives the most urgent passes first, and they are put in time order here. So if there are
// too many for one page, only the least urgent are left out.
export const satellite = (designator) => ({
  main: $("#list"),
  path: () => `api/conjunctions?${new URLSearchParams({ object: designator, limit: 4 * limit })}`,
  draw({ body: statuses, total }) {
    const isOwn = (object) => object.designator === designator;
    const own = statuses.flatMap((status) => status.objects).find(isOwn) ?? { designator };
    drawFrame({ title: `Passes of ${labels.objectName(own)}, in time order`, shown: statuses.length, total, isSatellite: true });
    const inOrder = [...statuses].sort((a, b) => Date.parse(a.tca) - Date.parse(b.tca));
    // A designator that is not a number also matches names, so a row may not have the satellite.
    drawRows(inOrder, ({ objects }) => objects.filter((object) => !isOwn(object)).map(labels.objectName).join(" × ") || designator);
  },
});

export function setUpLists(refresh) {
  for (const priority of PRIORITIES) {
    const button = Object.assign(element("button", "", priority), { type: "button", value: priority, ariaPressed: "false" });
    button.addEventListener("click", () => {
      if (!chosenPriorities.delete(priority)) chosenPriorities.add(priority);
      button.ariaPressed = String(chosenPriorities.has(priority));
      refresh();
    });
    $("#priorities").append(button);
  }
  $("#level").addEventListener("change", () => refresh());
  let typing;
  $("#object").addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(refresh, 200);
  });
  $("#more button").addEventListener("click", () => {
    limit += 2 * PAGE_SIZE;
    refresh();
  });
  // A whole row is easier to hit than its link. A drag that selects text is not a click.
  $("#conjunctions tbody").addEventListener("click", ({ target }) => {
    if (getSelection().isCollapsed && !target.closest("a")) target.closest("tr").querySelector("a")?.click();
  });
}
