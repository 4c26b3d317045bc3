// Numbers, times and users' text, as people read them.

const english = (options) => new Intl.NumberFormat("en", options).format;
const whole = english({ maximumFractionDigits: 0 });
const short = english({ maximumSignificantDigits: 3 });
const long = english({ maximumSignificantDigits: 4 });
const compact = english({ maximumSignificantDigits: 3, notation: "compact" });
const LONGEST_TEXT = 160;

export const count = whole;
export const counted = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;
export const percent = english({ maximumSignificantDigits: 3, style: "percent" });

export function number(value) {
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-3)) return value.toExponential(1);
  return size >= 1e4 ? compact(value) : short(value);
}

/** Whole weights in full. Others are rounded by `round`, so that a bound stays a bound. */
export function weight(value, round = Math.round) {
  if (Number.isSafeInteger(value)) return whole(value);
  const unit = 10 ** (Math.floor(Math.log10(Math.abs(value))) - 3);
  const rounded = round(value / unit) * unit;
  return Math.abs(value) >= 1e-3 && Math.abs(value) < 1e15 ? long(rounded) : rounded.toExponential(3);
}

export function duration(seconds) {
  for (const [unit, size] of [["d", 86400], ["h", 3600], ["m", 60]]) {
    if (seconds % size === 0) return `${seconds / size}${unit}`;
  }
  return `${seconds}s`;
}

/** In the reader's zone, with the date unless it is today. */
export function moment(time) {
  const date = new Date(time);
  const clock = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return clock;
  return `${date.toLocaleDateString("sv")} ${clock.replace(/:00$/, "")}`;
}

export const period = ({ since, until }) => `${moment(since)} to ${moment(until)}`;

/** A key or an item, with control and direction characters spelt out. */
export function text(value) {
  if (value === "") return "(empty)";
  const letters = [...value];
  const cut = letters.slice(0, LONGEST_TEXT).join("") + (letters.length > LONGEST_TEXT ? "…" : "");
  return cut.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (letter) => {
    const code = letter.codePointAt(0).toString(16);
    return code.length > 2 ? `\\u${code.padStart(4, "0")}` : `\\x${code.padStart(2, "0")}`;
  });
}

export const column = (summary, index) =>
  summary.columns ? text(summary.columns[index]) : `column ${whole(index)}`;
