// Draws the log of who did what about a conjunction, and how the pass stood at the time.

import { $, element, fill, link, small } from "./dom.js";
import { objectName, satelliteAddress } from "./labels.js";
import { probability } from "./numbers.js";
import { toMinute, toSecond } from "./time.js";

const VERBS = {
  acknowledge: "acknowledged it",
  note: "added a note",
  burn_planned: "planned a burn",
  burn_done: "marked a burn as done",
  close: "closed it",
  reopen: "reopened it",
};

function burnWords({ object, burn_time }, { objects }) {
  const satellite = objects.find(({ designator }) => designator === object);
  return [satellite && objectName(satellite), burn_time && `at ${toSecond(burn_time)} UTC`].filter(Boolean).join(" ");
}

function entry(action, conjunction) {
  const burn = burnWords(action, conjunction);
  const standing = [action.priority, action.level, action.pc !== null && `Pc ${probability(action.pc)}`].filter(Boolean);
  return element(
    "li",
    "",
    element("strong", "", action.by ?? "safemargin"),
    ` ${VERBS[action.action]}${burn && `: ${burn}`}`,
    action.text && element("p", "", action.text),
    small(`${toMinute(action.at)} UTC · it was then ${standing.join(", ")}`),
  );
}

export function drawLog(conjunction) {
  const { burn, actions } = conjunction;
  // A burn moves all of a satellite's passes, but its entry is in the log of only one of them.
  const otherPass = burn && link(satelliteAddress(burn.object), "another of its passes");
  const otherBurn = burn && !burn.is_own && element("li", "", `${burnWords(burn, conjunction)}: a burn was marked as done on `, otherPass, ".");
  fill($("#log"), otherBurn, ...actions.map((action) => entry(action, conjunction)).reverse());
}
