// Text from a CDM only ever becomes a text node: nothing here parses HTML.

import { showPlan } from "./plan.js";

const MARKS = { concern: "▲", unknown: "?", watch: "◆", clear: "✓" };
const PAGE = 200;
const REFRESH_MS = 2000;

const $ = (selector) => document.querySelector(selector);
const view = { levels: new Set(), limit: PAGE, request: 0, drawn: "", freshAt: null };

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

const badge = (level) => element("span", `level ${level}`, `${MARKS[level]} ${level}`);
const small = (text) => element("small", "", text);
const utc = (time) => (time ? time.slice(0, 19).replace("T", " ") : "no date");
const pc = (value) => (value === null ? "–" : value < 1e-30 ? "< 1e-30" : value.toExponential(1));
const floor = (value, digits) => (Math.floor(value * 10 ** digits + 1e-9) / 10 ** digits).toFixed(digits);
const sigma = (value) => (value === null ? "–" : floor(value, 1));
const objectName = ({ name, designator }) => (name ? `${name} (${designator})` : designator);
const pairName = (item) => item.objects.map(objectName).join(" × ");

function length(metres) {
  if (metres === null) return "–";
  return metres >= 10000 ? `${floor(metres / 1000, 1)} km` : `${floor(metres, metres < 100 ? 1 : 0)} m`;
}

function span(milliseconds) {
  const minutes = Math.floor(milliseconds / 60000);
  const [days, hours] = [Math.floor(minutes / 1440), Math.floor(minutes / 60) % 24];
  if (days) return days > 9 ? `${days} d` : `${days} d ${hours} h`;
  return hours ? `${hours} h ${minutes % 60} min` : `${minutes} min`;
}

function countdown(tca) {
  const ahead = Date.parse(tca) - Date.now();
  return ahead >= 0 ? `in ${span(ahead)}` : `${span(-ahead)} ago`;
}

// The verdict takes the worse of the flat and the curved number, so that one leads.
function worse(flat, curved, isWorse, format) {
  if (curved === null || curved === undefined || (flat !== null && !isWorse(curved, flat))) {
    return { text: format(flat) };
  }
  const differs = flat === null || Math.abs(curved - flat) > 0.05 * Math.max(curved, flat);
  return { text: format(curved), flat: differs && format(flat) !== format(curved) && format(flat) };
}

function leading(item, margin) {
  const [less, more] = [(a, b) => a < b, (a, b) => a > b];
  const flatPc = item.pc_correlated > item.pc ? item.pc_correlated : item.pc;
  return {
    margin: worse(margin.encounter_m, item.curved?.margin_m, less, length),
    sigma: worse(item.critical_sigma, item.curved?.critical_sigma, less, sigma),
    pc: worse(flatPc, item.curved?.pc, more, pc),
  };
}

const isSealed = (item) => item.flags.includes("sealed");
const figure = ({ text, flat }, label = "curved") => (flat ? [text, small(label)] : [text]);
const fullFigure = (number) => figure(number, `curved; ${number.flat} flat`);

function row(item, margin, subject, when) {
  const lead = leading(item, margin);
  const where = `${lead.margin.flat ? "curved, " : ""}at ${margin.sigma}σ`;
  const numbers = {
    Miss: [length(item.error ? null : item.miss_distance_m)],
    Margin: isSealed(item) ? ["sealed"] : [lead.margin.text, lead.margin.text === "–" ? "" : small(where)],
    "Critical σ": figure(lead.sigma),
    Pc: figure(lead.pc),
  };
  const cells = Object.entries(numbers).map(([label, content]) => {
    const cell = element("td", "number", ...content);
    cell.dataset.label = label;
    return cell;
  });
  const level = element("td", "", badge(item.level));
  return element("tr", "", level, element("td", "subject", ...subject), element("td", "when", ...when), ...cells);
}

const explanation = (status) => `${status.mode === "private" ? "Private session. " : ""}${status.why}`;

function statusRow(status) {
  const link = element("a", "", pairName(status));
  link.href = `#${encodeURIComponent(status.id)}`;
  const when = [countdown(status.tca), small(utc(status.tca))];
  const note = status.note ? element("small", "note", status.note) : "";
  const line = row(status, status.margin, [link, small(explanation(status)), note], when);
  line.addEventListener("click", () => getSelection().isCollapsed && (location.hash = link.hash));
  return line;
}

function drawList(statuses, total, tracked) {
  const focused = document.activeElement.hash;
  $("#conjunctions tbody").replaceChildren(...statuses.map(statusRow));
  [...document.querySelectorAll("#conjunctions a")].find((link) => link.hash === focused)?.focus();
  $("#conjunctions").hidden = !statuses.length;
  $("#empty").hidden = tracked !== 0;
  $("#no-match").hidden = !tracked || total > 0;
  $("#more").hidden = statuses.length >= total;
  $("#more span").textContent = `The ${statuses.length} most urgent of ${total.toLocaleString("en")}.`;
}

function updateRow({ id, assessment, error, ephemerides, source_tag, is_withdrawn }, decidingId) {
  const distance = (margin) => Math.abs(margin.sigma - assessment.decision_sigma);
  const margin = assessment.margins.reduce((a, b) => (distance(b) < distance(a) ? b : a));
  const mode = assessment.mode === "private" ? "private session" : "public CDM";
  const about = [assessment.originator, source_tag, ...ephemerides, mode, ...assessment.reasons, error];
  if (is_withdrawn) about.push("withdrawn by its provider");
  if (id === decidingId) about.push("decides the level");
  const subject = [assessment.message_id ?? "no id", small(about.filter(Boolean).join(" · "))];
  return row({ ...assessment, error }, margin, subject, [utc(assessment.created)]);
}

function factsOf(conjunction) {
  const { margin, error } = conjunction;
  const facts = { TCA: [`${utc(conjunction.tca)} UTC, ${countdown(conjunction.tca)}`] };
  if (error) return facts;
  facts.Miss = [length(conjunction.miss_distance_m)];
  facts["Hard-body radius"] = [length(conjunction.hard_body_radius_m)];
  if (isSealed(conjunction)) return { ...facts, "Margins and Pc": ["sealed", small("only the level is disclosed")] };
  const lead = leading(conjunction, margin);
  const isDiluted = conjunction.pc_max > Math.max(2 * conjunction.pc, 1e-12);
  return {
    ...facts,
    [`${margin.sigma}σ encounter margin`]: fullFigure(lead.margin),
    [`${margin.sigma}σ margin at TCA`]: [length(margin.tca_m)],
    "Critical σ": fullFigure(lead.sigma),
    Pc: fullFigure(lead.pc),
    ...(isDiluted && { "Largest Pc": [pc(conjunction.pc_max), small("does not set the level")] }),
  };
}

function drawDetail(conjunction) {
  $("#gone").hidden = Boolean(conjunction);
  $("#found").hidden = !conjunction;
  if (!conjunction) return;
  $("#found h2").replaceChildren(badge(conjunction.level), " ", pairName(conjunction));
  $("#why").textContent = explanation(conjunction);
  $("#note").hidden = !conjunction.note;
  $("#note").textContent = conjunction.note;
  const fact = ([name, value]) => element("div", "", element("dt", "", name), element("dd", "", ...value));
  $("dl").replaceChildren(...Object.entries(factsOf(conjunction)).map(fact));
  const base = `api/conjunctions/${encodeURIComponent(conjunction.id)}`;
  $("#encounter").src = `${base}/encounter.svg?${conjunction.updates}`;
  $("#trend").src = `${base}/history.svg?${conjunction.updates}`;
  const rows = (updates) => updates.map((update) => updateRow(update, conjunction.deciding_update)).reverse();
  const whatIfs = conjunction.history.filter((update) => update.is_what_if);
  $("#history tbody").replaceChildren(...rows(conjunction.history.filter((update) => !update.is_what_if)));
  $("#what-ifs tbody").replaceChildren(...rows(whatIfs));
  $("#what-ifs").hidden = !whatIfs.length;
  showPlan($("#plan"), conjunction);
}

async function get(path) {
  // A relative address would carry a password from the page's own, which fetch refuses.
  const address = new URL(path, location.origin + location.pathname);
  const response = await fetch(address, { signal: AbortSignal.timeout(10000) });
  if (response.status === 404) return { body: null };
  if (!response.ok) throw Object.assign(new Error(), { reason: response.status === 503 && (await response.text()) });
  return { body: await response.json(), total: Number(response.headers.get("X-Total-Count")) };
}

// A board that has stopped must never pass for a quiet sky.
function showProblem(problem) {
  $("#stale").hidden = !problem;
  $("#stale").textContent = problem ? `Not live, so this may be out of date. ${problem}` : "";
  if (problem) $("#pulse").textContent = view.freshAt ? `Last live ${view.freshAt} UTC` : "";
}

// That the tracker answers says nothing of the service or the feed. The newest assessment does.
function showFreshness(summary) {
  showProblem(summary.not_ready && `The tracker says: ${summary.not_ready}`);
  const warnings = summary.not_ready ? [] : summary.warnings;
  if ($("#warnings").textContent !== warnings.join("")) {
    $("#warnings").replaceChildren(...warnings.map((warning) => element("p", "", warning)));
  }
  $("#warnings").hidden = !warnings.length;
  if (summary.not_ready) return;
  view.freshAt = new Date().toISOString().slice(11, 19);
  const age = summary.newest_assessment_age_s;
  const newest = age === null ? "No assessment yet" : `Newest assessment ${age < 60 ? `${Math.floor(age)} s` : span(1000 * age)} ago`;
  $("#pulse").textContent = `${newest} · ${view.freshAt} UTC`;
}

async function refresh() {
  const request = ++view.request;
  const id = location.hash.slice(1);
  const query = new URLSearchParams({ level: [...view.levels], object: $("#object").value, limit: view.limit });
  try {
    const path = id ? `api/conjunctions/${encodeURIComponent(id)}` : `api/conjunctions?${query}`;
    const [{ body: summary }, { body, total }] = await Promise.all([get("api/summary"), get(path)]);
    if (request !== view.request) return;
    showFreshness(summary);
    for (const button of $("#levels").children) {
      button.textContent = `${MARKS[button.value]} ${button.value} ${summary.levels[button.value].toLocaleString("en")}`;
    }
    // Drawing only what changed keeps a selection or a click from being lost.
    const state = JSON.stringify([id, body, total, summary.levels, Math.floor(Date.now() / 60000)]);
    if (state === view.drawn) return;
    view.drawn = state;
    $("#list").hidden = Boolean(id);
    $("#detail").hidden = !id;
    if (id) drawDetail(body);
    else drawList(body, total, Object.values(summary.levels).reduce((a, b) => a + b));
  } catch ({ reason }) {
    if (request === view.request) showProblem(reason ? `The tracker says: ${reason}` : "The tracker does not answer.");
  }
}

for (const level of Object.keys(MARKS)) {
  const button = element("button", "", level);
  button.value = level;
  button.ariaPressed = "false";
  button.addEventListener("click", () => {
    if (!view.levels.delete(level)) view.levels.add(level);
    button.ariaPressed = String(view.levels.has(level));
    refresh();
  });
  $("#levels").append(button);
}
$("#object").addEventListener("input", refresh);
$("#more button").addEventListener("click", () => {
  view.limit += PAGE;
  refresh();
});
addEventListener("hashchange", () => refresh().then(() => scrollTo(0, 0)));

async function keepLive() {
  await refresh();
  setTimeout(keepLive, REFRESH_MS);
}
keepLive();
