// Builds the badges, names and short phrases that several views share. Each badge has a word and a
// mark as well as a colour.

import { element, small } from "./dom.js";
import { duration, fromNow, isPast, now, toMinute } from "./time.js";

const LEVEL_MARKS = { concern: "▲", unknown: "?", watch: "◆", clear: "✓" };
const TRENDS = { rising: "↑ rising", falling: "↓ falling", steady: "→ steady" };
const STATES = { acknowledged: "Acknowledged", burn_planned: "Burn planned", burn_done: "Burn done", closed: "Closed" };

export const conjunctionAddress = (id) => `#${encodeURIComponent(id)}`;
export const satelliteAddress = (designator) => `#/satellite/${encodeURIComponent(designator)}`;

export const objectName = ({ name, designator }) => (name && name !== designator ? `${name} (${designator})` : designator);
export const pairName = ({ objects }) => objects.map(objectName).join(" × ");

export const levelBadge = (level) => element("span", `level ${level}`, `${LEVEL_MARKS[level]} ${level}`);
export const priorityBadge = (priority) => priority && element("span", `priority ${priority}`, priority);
export const trendLabel = (trend) => small(TRENDS[trend], trend === "rising" ? "alarming" : "");
export const explanation = ({ mode, why }) => `${mode === "private" ? "Private session. " : ""}${why}`;

export const isOver = (status) => isPast(status.tca);

// A pass that is only monitored asks nothing of anyone, so its words are not in bold.
const emphasis = (priority) => (priority === "monitor" ? "span" : "strong");

// Shows the time that is left to decide, or nothing for a pass that needs no decision.
export function deadline({ priority, decide_by, handling }) {
  if (!priority) return null;
  const isLate = isPast(decide_by) && priority === "act" && ["open", "acknowledged"].includes(handling.state);
  return [element(emphasis(priority), isLate ? "alarming" : "", fromNow(decide_by)), small(`${toMinute(decide_by)} UTC`)];
}

// Shows a CDM's age, with a warning if its source should have sent a newer one by now.
export function cdmAge({ created, overdue_at }, status) {
  const ageMs = now() - Date.parse(created);
  const age = !created ? "no date" : ageMs < -60000 ? "dated ahead" : duration(Math.max(ageMs, 0));
  return [age, isPast(overdue_at) && !isOver(status) && small("⚠ not renewed", "alarming")];
}

// Shows what has been done about a pass, and by whom. It is null if there is nothing to do or say.
export function handlingLabel({ priority, handling: { state, by, at } }) {
  const when = at && (now() - Date.parse(at) < 60000 ? "just now" : fromNow(at));
  if (state !== "open") return [element("strong", "", STATES[state]), small(by ? `${by}, ${when}` : when)];
  if (!priority) return null;
  const words = element(emphasis(priority), priority === "act" ? "alarming" : "", at ? "Reopened" : "Open");
  return [words, small(at ? `${by ?? "by safemargin"}, ${when}` : priority === "act" && "not acknowledged")];
}
