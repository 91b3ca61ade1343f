// Draws a conjunction's page. It leads with how the pass stands, and the evidence follows.

import { drawActions } from "./actions.js";
import { conjunctionPath } from "./api.js";
import { $, element, facts, fill, small } from "./dom.js";
import { missingCovariance, objectPanel, sourcesTable, updatesTable } from "./evidence.js";
import * as labels from "./labels.js";
import { drawLog } from "./log.js";
import { criticalSigma, encounterMargin, length, probability } from "./numbers.js";
import { showPlan } from "./plan.js";
import { fromNow, toSecond } from "./time.js";

function leadingFacts(conjunction) {
  const { largest_pc, tca, trend } = conjunction;
  return facts("leading", {
    "Decide by": labels.deadline(conjunction),
    "TCA (UTC)": [fromNow(tca), small(toSecond(tca))],
    Pc: [probability(largest_pc), labels.trendLabel(trend)],
    "Deciding CDM's age": labels.cdmAge(conjunction, conjunction),
  });
}

function geometryFacts(conjunction) {
  const { margin, pc, pc_max } = conjunction;
  const isSealed = conjunction.flags.includes("sealed");
  return facts("", {
    Miss: length(conjunction.miss_distance_m),
    "Hard-body radius": length(conjunction.hard_body_radius_m),
    [`${margin.sigma}σ encounter margin`]: encounterMargin(conjunction),
    [`${margin.sigma}σ margin at TCA`]: !isSealed && length(margin.tca_m),
    "Critical σ": !isSealed && criticalSigma(conjunction),
    "Most that Pc could be": pc_max > Math.max(2 * pc, 1e-12) && probability(pc_max),
  });
}

function drawVerdict(conjunction) {
  const remark = (text) => text && element("p", "note", text);
  const [deciding] = conjunction.standing;
  const missing = deciding && missingCovariance(deciding);
  fill(
    $("#verdict"),
    leadingFacts(conjunction),
    element("p", "", labels.isOver(conjunction) ? "This pass is over." : conjunction.priority_why, " ", labels.explanation(conjunction)),
    remark(conjunction.priority_caveat),
    remark(missing && `The deciding CDM has no covariance for ${missing}.`),
    remark(conjunction.note),
  );
  fill($("#geometry"), geometryFacts(conjunction));
  $("#geometry").hidden = Boolean(conjunction.error);
}

function drawPictures({ id, updates, handling }) {
  for (const [image, file] of [[$("#encounter"), "encounter.svg"], [$("#trend"), "history.svg"]]) {
    // The query only makes the browser fetch the picture again when it may have changed.
    const address = `${conjunctionPath(id)}/${file}?${new URLSearchParams({ updates, handled: handling.at })}`;
    if (image.getAttribute("src") !== address) image.src = address;
  }
}

export const conjunctionPage = (id) => ({
  main: $("#detail"),
  path: () => conjunctionPath(id),
  draw({ body: conjunction }, summary) {
    $("#gone").hidden = Boolean(conjunction);
    $("#found").hidden = !conjunction;
    if (!conjunction) return;
    const badges = element("span", "badges", labels.priorityBadge(conjunction.priority), " ", labels.levelBadge(conjunction.level));
    fill($("#found h1"), badges, " ", labels.pairName(conjunction));
    drawVerdict(conjunction);
    drawActions(conjunction, summary);
    drawLog(conjunction);
    fill($("#sources"), conjunction.standing.length ? sourcesTable(conjunction) : element("p", "panel", "No source has sent a CDM since the burn."));
    fill($("#objects"), ...conjunction.object_info.map(objectPanel));
    drawPictures(conjunction);
    showPlan($("#plan"), conjunction);
    const whatIfs = conjunction.history.filter((update) => update.is_what_if);
    $("#what-ifs").hidden = !whatIfs.length;
    fill($("#what-ifs div"), updatesTable(whatIfs, conjunction));
    fill($("#history div"), updatesTable(conjunction.history.filter((update) => !update.is_what_if), conjunction));
  },
});
