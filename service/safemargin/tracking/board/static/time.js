// Tells the time by the tracker's clock, and formats times and durations. Every time is in UTC.

let offsetMs = 0;

// Adopts the tracker's clock, so that a device whose own is wrong still shows the right deadline.
export function setClock(trackerTime) {
  offsetMs = Date.parse(trackerTime) - Date.now();
}

export const now = () => Date.now() + offsetMs;
export const isoNow = () => new Date(now()).toISOString();
export const isPast = (time) => Date.parse(time) < now();

export const toSecond = (time) => (time ? time.slice(0, 19).replace("T", " ") : "no date");
export const toMinute = (time) => toSecond(time).slice(0, 16);

export function duration(milliseconds) {
  const minutes = Math.floor(milliseconds / 60000);
  const [days, hours] = [Math.floor(minutes / 1440), Math.floor(minutes / 60) % 24];
  if (days) return days > 9 || !hours ? `${days} d` : `${days} d ${hours} h`;
  if (hours) return minutes % 60 ? `${hours} h ${minutes % 60} min` : `${hours} h`;
  return minutes ? `${minutes} min` : "< 1 min";
}

// Returns "in 3 h 5 min" for a time ahead, and "3 h 5 min ago" for one that has passed.
export function fromNow(time) {
  const aheadMs = Date.parse(time) - now();
  return aheadMs >= 0 ? `in ${duration(aheadMs)}` : `${duration(-aheadMs)} ago`;
}

// Returns the ISO time for a date field's value and a typed time of day, or null if either is
// incomplete. The colons are optional, since a phone's number pad has none.
export function utcFrom(date, timeOfDay) {
  const [, hour, minute, second = "00"] = timeOfDay.trim().match(/^([01]\d|2[0-3]|\d(?=[:.]))[:.]?([0-5]\d)(?:[:.]?([0-5]\d))?$/) ?? [];
  return hour && /^\d{4}-/.test(date) ? `${date}T${hour.padStart(2, "0")}:${minute}:${second}Z` : null;
}
