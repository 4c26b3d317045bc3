// Numbers, times and users' text, as people read them.

const english = (options) => new Intl.NumberFormat("en", options).format;
const whole = english({ maximumFractionDigits: 0 });
const short = english({ maximumSignificantDigits: 3 });
const long = english({ maximumSignificantDigits: 4 });
const compact = english({ maximumSignificantDigits: 3, notation: "compact" });
const hundredths = english({
  maximumSignificantDigits: 3,
  maximumFractionDigits: 2,
  roundingPriority: "lessPrecision",
  style: "percent",
});
const LONGEST_TEXT = 160;
const ROUND_OFF = 1e-9;

const unbroken = (words) => words.replaceAll(" ", "\u00a0");

export const count = whole;
export const counted = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;
export const noun = ({ kind }) => kind.slice(0, -1);
export const capital = (words) => words[0].toUpperCase() + words.slice(1);

export function percent(share) {
  if (share < ROUND_OFF) return "0%";
  return share < 1e-4 ? "<0.01%" : hundredths(share);
}

/** With its sign, unless it is shown as zero. */
export function signed(value, format) {
  const size = format(Math.abs(value));
  return /^0%?$/.test(size) ? size : `${value < 0 ? "−" : "+"}${size}`;
}

/** Zero if `value` is only round-off beside numbers of the size of `scale`. */
export const beside = (value, scale) => (Math.abs(value) < ROUND_OFF * scale ? 0 : value);

/** Two numbers, with enough digits to tell them apart. */
export function apart(...pair) {
  const size = Math.max(...pair.map(Math.abs));
  const digits = Math.ceil(Math.log10(size / Math.abs(pair[0] - pair[1]))) + 1;
  if (!(digits > 3)) return pair.map((value) => number(beside(value, size)));
  const precise = english({ maximumSignificantDigits: Math.min(digits, 15) });
  return pair.map((value) => precise(value).replace("-", "−"));
}

export function chance(p) {
  const rounded = p < 1e-3 ? p.toExponential(0) : Number(p.toPrecision(2));
  return unbroken(p < 1e-6 ? "p < 1e-6" : `p = ${rounded}`);
}

export function number(value) {
  const size = Math.abs(value);
  if (value < 0) return `−${number(size)}`;
  if (size >= 1e15 || (size > 0 && size < 1e-3)) return value.toExponential(1);
  return size >= 1e4 ? compact(value) : short(value);
}

/** Whole weights in full. Others are rounded by `round`, so that a bound stays a bound. */
export function weight(value, round = Math.round) {
  if (Number.isSafeInteger(value)) return whole(value);
  const unit = 10 ** (Math.floor(Math.log10(Math.abs(value))) - 3);
  const rounded = round(value / unit) * unit;
  return Math.abs(value) >= 1e-3 && Math.abs(value) < 1e15
    ? long(rounded)
    : rounded.toExponential(3);
}

export function duration(seconds) {
  for (const [unit, size] of [
    ["d", 86400],
    ["h", 3600],
    ["m", 60],
  ]) {
    if (seconds % size === 0) return `${seconds / size}${unit}`;
  }
  return `${seconds}s`;
}

/** In the reader's zone. */
export function moment(time) {
  const date = new Date(time);
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  const day = date.toLocaleDateString("en-GB", { day: "numeric", month: "short", year });
  return unbroken(`${day} ${clock(date).replace(/:00$/, "")}`);
}

export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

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

export const columnName = ({ name, index }) =>
  name == null ? `column ${whole(index)}` : text(name);
export const column = (summary, index) => columnName({ name: summary.columns?.[index], index });
