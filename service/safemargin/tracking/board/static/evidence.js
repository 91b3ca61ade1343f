// Builds the evidence on a conjunction's page: each source's standing CDM, the objects and the updates.

import { cell, element, facts, link, small } from "./dom.js";
import * as labels from "./labels.js";
import { criticalSigma, encounterMargin, largestPc, length, NONE, probability, signedLength } from "./numbers.js";
import { duration, toMinute, toSecond } from "./time.js";

const withUnit = (value, unit) => (value === undefined ? null : `${Number(value.toFixed(2))}${unit}`);

// Each row on the quality of an orbit fit, as a function of the object's details and of the CDM.
const QUALITY_ROWS = {
  "Last observation": ({ last_observation: time }, { created }) => {
    const ageMs = Date.parse(created) - Date.parse(time);
    return time && [toMinute(time), ageMs >= 0 && small(`${duration(ageMs)} before the CDM`)];
  },
  "Observations used": (details) => withUnit(details.observations_used, ""),
  "Span of the fit": (details) => withUnit(details.fit_span_days, " d"),
  "Residuals accepted": (details) => withUnit(details.residuals_accepted_percent, "%"),
  "Weighted RMS": (details) => withUnit(details.weighted_rms, ""),
};

// Names the objects for which a standing CDM has no covariance, or returns "" if it has both.
export function missingCovariance({ public: cdm }) {
  return (cdm?.objects ?? []).filter((_, i) => cdm.covariance_missing?.[i]).map(labels.objectName).join(" or ");
}

// Builds a table with one column for each CDM that stands. A row that no CDM fills is left out.
export function sourcesTable(conjunction) {
  const { standing } = conjunction;
  const heading = (scope, ...content) => Object.assign(element("th", "", ...content), { scope });
  const row = (name, contentOf) => {
    const contents = standing.map(contentOf);
    const cells = contents.map((content) => element("td", "", ...[content || NONE].flat()));
    return contents.some(Boolean) && element("tr", "", heading("row", name), ...cells);
  };
  const group = (title, rows) => {
    const titleRow = title && element("tr", "divider", Object.assign(heading("rowgroup", title), { colSpan: standing.length + 1 }));
    return rows.some(Boolean) && element("tbody", "", titleRow, ...rows);
  };
  // Sources may list the objects in either order, and the miss is in the axes of each one's first.
  const missPart = (axis) => ({ public: cdm }) => {
    const isSwapped = cdm?.objects[0].designator !== conjunction.objects[0].designator;
    return cdm?.miss_rtn_m && [signedLength(cdm.miss_rtn_m[axis]), isSwapped && small(`from ${labels.objectName(cdm.objects[0])}`)];
  };
  const quality = (object) =>
    Object.entries(QUALITY_ROWS).map(([name, contentOf]) =>
      row(name, ({ public: cdm }) => {
        const details = cdm?.object_details?.[cdm.objects.findIndex(({ designator }) => designator === object.designator)];
        return details && contentOf(details, cdm);
      }),
    );
  const role = (cdm) => [cdm.is_deciding && "decides the level", cdm.is_what_if && "what-if", cdm.assessment.mode === "private" && "private session"];
  const headings = standing.map((cdm) => heading("col", cdm.source, small(role(cdm).filter(Boolean).join(" · "))));
  return element(
    "table",
    "",
    element("thead", "", element("tr", "", element("td", ""), ...headings)),
    group(null, [
      row("Level", (cdm) => labels.levelBadge(cdm.level)),
      row("Rejected", (cdm) => cdm.error),
      row("No covariance for", missingCovariance),
      row("Pc", (cdm) => cdm.pc !== null && [probability(cdm.pc), labels.trendLabel(cdm.trend)]),
      row("CDM age", (cdm) => labels.cdmAge(cdm, conjunction)),
      row("Message", ({ assessment }) => assessment.message_id),
      row("Encounter margin", (cdm) => !cdm.error && encounterMargin(cdm.assessment)),
      row("Miss", (cdm) => !cdm.error && length(cdm.assessment.miss_distance_m)),
      ...["Radial miss", "Along-track miss", "Cross-track miss"].map((name, axis) => row(name, missPart(axis))),
    ]),
    ...conjunction.objects.map((object) => group(`Orbit fit of ${labels.objectName(object)}`, quality(object))),
  );
}

// A contact comes from a CDM, so it becomes a link only if it is plainly a number or an address.
const phoneLink = (phone) => (/^\+?[\d ().-]{5,}$/.test(phone) ? link(`tel:${phone.replace(/[^+\d]/g, "")}`, phone) : phone);
const emailLink = (email) => (/^[\w.+-]+@[\w.-]+$/.test(email) ? link(`mailto:${email}`, email) : email);

export function objectPanel(object) {
  const { organization, position, phone, email } = object.contact ?? {};
  const about = facts("", {
    Type: object.object_type?.toLowerCase() ?? "not stated",
    "Can manoeuvre": { true: "yes", false: "no" }[object.is_maneuverable] ?? "not stated",
    Operator: [organization, position].filter(Boolean).join(", "),
    Phone: phone && phoneLink(phone),
    Email: email && emailLink(email),
  });
  const passes = link(labels.satelliteAddress(object.designator), `All passes of ${object.name ?? object.designator}`);
  return element("section", "panel", element("h3", "", labels.objectName(object)), about, passes);
}

function updateRow(update, decidingId) {
  const { assessment, error } = update;
  const remarks = [
    update.source,
    ...update.ephemerides,
    assessment.mode === "private" && "private session",
    ...assessment.reasons.map((reason) => reason.replaceAll("_", " ")),
    error,
    update.is_withdrawn && "withdrawn by its provider",
    update.is_before_burn && "made before the burn",
    update.id === decidingId && "decides the level",
  ];
  return element(
    "tr",
    "",
    element("td", "badges", labels.levelBadge(assessment.level)),
    element("td", "subject", assessment.message_id ?? "no id", small(remarks.filter(Boolean).join(" · "))),
    cell("Created (UTC)", "created", toSecond(assessment.created)),
    cell("Miss", "number", error ? NONE : length(assessment.miss_distance_m)),
    cell("Margin", "number", ...encounterMargin(assessment)),
    cell("Critical σ", "number", ...criticalSigma(assessment)),
    cell("Pc", "number", ...largestPc(assessment)),
  );
}

export function updatesTable(updates, { deciding_update }) {
  const words = ["Level", "Message", "Created (UTC)"].map((text) => element("th", "", text));
  const numbers = ["Miss", "Margin", "Critical σ", "Pc"].map((text) => element("th", "number", text));
  const rows = updates.map((update) => updateRow(update, deciding_update)).reverse();
  return element("table", "cards", element("thead", "", element("tr", "", ...words, ...numbers)), element("tbody", "", ...rows));
}
