// Formats an assessment's numbers. A margin is rounded down, so that it is never overstated.

import { small } from "./dom.js";

export const NONE = "–";

const floor = (value, digits) => (Math.floor(value * 10 ** digits + 1e-9) / 10 ** digits).toFixed(digits);
const sigma = (value) => (value === null ? NONE : floor(value, 1));

// Formats a Pc with two digits of exponent, as the tracker's own sentences and posts do.
export function probability(value) {
  if (value === null) return NONE;
  return value < 1e-30 ? "< 1e-30" : value.toExponential(1).replace(/(e.)(\d)$/, (_, e, digit) => `${e}0${digit}`);
}

export function length(metres) {
  if (metres === null) return NONE;
  return metres >= 10000 ? `${floor(metres / 1000, 1)} km` : `${floor(metres, metres < 100 ? 1 : 0)} m`;
}

export const signedLength = (metres) => `${metres < 0 ? "−" : "+"}${length(Math.abs(metres))}`;

// Returns the margins at the sigma level that decides, from a status or from an assessment.
export function decidingMargins(result) {
  const distance = (margins) => Math.abs(margins.sigma - result.decision_sigma);
  return result.margin ?? result.margins.reduce((a, b) => (distance(b) < distance(a) ? b : a));
}

// Shows the lesser of a flat and a curved number, as the verdict takes it. Where the curved one is
// clearly less, the flat one follows in small print.
function lesser(flat, curved, format) {
  if (curved === null || (flat !== null && curved >= flat)) return [format(flat)];
  const differs = flat === null || (flat - curved > 0.05 * flat && format(flat) !== format(curved));
  return [format(curved), differs && small(flat === null ? "curved" : `curved; ${format(flat)} flat`)];
}

export function encounterMargin(result) {
  if (result.flags.includes("sealed")) return ["sealed"];
  return lesser(decidingMargins(result).encounter_m, result.curved?.margin_m ?? null, length);
}

export const criticalSigma = (result) => lesser(result.critical_sigma, result.curved?.critical_sigma ?? null, sigma);

// Shows an assessment's largest Pc, and names its kind if it is clearly above the flat one.
export function largestPc({ pc, pc_correlated, pc_stated, curved }) {
  const kinds = [["flat", pc], ["shared drag error", pc_correlated], ["curved", curved?.pc], ["as stated", pc_stated]];
  const known = kinds.filter(([, value]) => typeof value === "number");
  if (!known.length) return [NONE];
  const [kind, largest] = known.reduce((a, b) => (b[1] > a[1] ? b : a));
  return [probability(largest), largest > Math.max(1.5 * pc, 1e-12) && small(kind)];
}
