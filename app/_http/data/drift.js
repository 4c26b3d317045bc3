// Explaining a comparison: the verdict, what moved and by how much, and in which columns or items.

import { meter } from "./chart.js";
import { html } from "./dom.js";
import * as format from "./format.js";
import { verdict } from "./verdict.js";

const { beside, chance, columnName, counted, number, percent, period, signed, text } = format;

export const COLUMNS = 6;
const ITEMS = 4;
// Angles lie from 0° to 90°, and this much either way spans as much.
const USELESS_ERROR = 45;

/**
 * `names` label the two sides, which are `ofKeys` or else of two times. On a standardized stream,
 * `scale` has each column's standard deviation.
 */
export function drift(answer, names, ofKeys, scale) {
  const noun = format.noun(answer);
  const [headline, rest] = verdict(answer, noun, ofKeys);
  const side = (name) => [
    html("dt", {}, names[name]),
    html(
      "dd",
      {},
      counted(answer[name].count, noun),
      answer[name].since && `, ${period(answer[name])}`,
    ),
  ];
  return html(
    "div",
    { class: "explanation" },
    html(
      "div",
      {},
      html(
        "p",
        { class: "sentence" },
        html("strong", { class: answer.drifted && "bad" }, headline),
        `: ${rest}`,
      ),
      html("dl", { class: "sides" }, side("current"), side("baseline")),
      html("dl", { class: "figures" }, figures(answer)),
    ),
    html("div", {}, noun === "row" ? columns(answer, scale) : items(answer)),
  );
}

const figure = (label, value, note, title, moved = false) =>
  html(
    "div",
    { title },
    html("dt", {}, label),
    html("dd", { class: moved && "bad" }, value),
    html("dd", {}, note),
  );

function figures(answer) {
  const aspect = (name, title, describe) => {
    const [found, label] = [answer.aspects[name], format.capital(name)];
    if (!found) return figure(label, "–", "not tested", title);
    const moved = answer.moved.includes(name);
    return figure(label, describe(found.effect), chance(found.p_value), title, moved);
  };
  const times = (logarithm) =>
    `×${Math.abs(logarithm) < 2 ? Math.exp(logarithm).toFixed(2) : number(Math.exp(logarithm))}`;
  const { change, change_lower: lower, change_upper: upper } = answer;
  const places = (value, round) => (round(1000 * beside(value, 1)) / 1000).toString();
  const overall = figure(
    "Change",
    places(change, Math.round),
    lower === null ? "no bounds" : `${places(lower, Math.floor)} to ${places(upper, Math.ceil)}`,
    "From 0 to 1, with the bounds that the sketches prove. It is larger for fewer records.",
  );
  if (answer.kind === "items") {
    const title = "The Euclidean distance between the items' shares";
    return [aspect("shares", title, (effect) => places(effect, Math.round)), overall];
  }
  return [
    aspect(
      "mean",
      "How far the mean moved, in the rows' standard deviations",
      (e) => `${number(beside(e, 1))} σ`,
    ),
    aspect("spread", "The ratio of the standard deviations", times),
    aspect("shape", "The most that one direction stretched or shrank beside the rest", times),
    overall,
    angle(answer),
  ];
}

/** An angle means nothing without its error, so where that is unknown or too large there is none. */
function angle({ principal_angles: angles, angle_error: error }) {
  if (!angles?.length || error === null || error >= USELESS_ERROR) return null;
  const [exact, shown] = [angles.at(-1), Math.round(angles.at(-1))];
  const within = Math.max(1, Math.ceil(error + Math.abs(exact - shown)));
  const title =
    "The largest angle between the two subspaces, with the most that the sketches are off";
  return figure("Angle", `${shown}° ± ${within}°`, `top ${angles.length}`, title);
}

function table(headings, rows) {
  const head = headings.map((heading, n) =>
    html("th", { scope: "col", colspan: n > 0 && 2 }, heading),
  );
  const body = rows.map(([label, ...cells]) =>
    html("tr", {}, html("th", { scope: "row" }, label), cells),
  );
  return html(
    "table",
    { class: "bars" },
    html("thead", {}, html("tr", {}, head)),
    html("tbody", {}, body),
  );
}

/** A bar and its figure. `sure` is the part of `value` that the bounds prove. */
const bar = (value, sure, most, words) => [
  html("td", {}, meter(sure / most, Math.abs(value) / most, value < 0 ? "warm" : "")),
  html("td", { class: "figure" }, words),
];

const largest = (values) => Math.max(...values.map(Math.abs));

function columns({ columns: entries, current }, scale) {
  const rowSize = Math.sqrt(current.total_weight / current.count);
  const means = entries.map(({ index, mean_change: change }) =>
    beside(change, scale?.[index] || rowSize),
  );
  // Columns in different units share one set of bars.
  const lengths = entries.map(({ index }, n) => means[n] / (scale?.[index] || 1));
  const shares = entries.map((entry) => beside(entry.variance_share_change, 1));
  const cells = (values, n, words) => bar(values[n], Math.abs(values[n]), largest(values), words);
  const rows = entries
    .map((entry, n) => [
      columnName(entry),
      cells(lengths, n, signed(means[n], number)),
      cells(shares, n, signed(shares[n], percent)),
    ])
    .filter((_, n) => means[n] || shares[n]);
  return rows.length > 0 && table(["Moved most", "Mean", "Share of variance"], rows);
}

function items({ rose, fell }) {
  const entries = [...rose.slice(0, ITEMS), ...fell.slice(0, ITEMS)];
  const most = largest(entries.map(({ change }) => change));
  const rows = entries.map((entry) => {
    const words = `${percent(entry.baseline_share)} → ${percent(entry.current_share)}`;
    return [text(entry.item), bar(entry.change, entry.change_lower, most, words)];
  });
  return rows.length > 0 && table(["Rose and fell most", "Share"], rows);
}
