// Shows at the top of every view whether the board can be trusted. A board that has stopped must
// never be taken for a quiet sky.

import { sentence } from "./api.js";
import { $, element, fill } from "./dom.js";
import { duration, isoNow } from "./time.js";

let lastLive = null;

// Shows the red banner with this reason, or hides it if there is none.
export function showNotLive(reason) {
  $("#stale").hidden = !reason;
  fill($("#stale"), reason && `Not live, so this may be out of date. ${reason}`);
  if (reason) fill($("#pulse"), lastLive && `Last live ${lastLive} UTC`);
}

// Shows the summary's warnings, and the age of the newest assessment. That the tracker answers says
// nothing about the service or the feed, but that age does.
export function drawBanners({ not_ready, warnings, newest_assessment_age_s: ageS }) {
  showNotLive(not_ready && sentence(not_ready));
  $("#warnings").hidden = !warnings.length;
  fill($("#warnings"), ...warnings.map((warning) => element("p", "", warning)));
  if (not_ready) return;
  lastLive = isoNow().slice(11, 19);
  const age = ageS < 60 ? `${Math.floor(ageS)} s` : duration(1000 * ageS);
  fill($("#pulse"), `${ageS === null ? "No assessment yet" : `Newest assessment ${age} ago`} · ${lastLive} UTC`);
}
