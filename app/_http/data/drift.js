// The later half of the range against the earlier: how much changed, and where.

import { legend, meter } from "./chart.js";
import { html } from "./dom.js";
import { column, moment, number, percent, period, text, weight } from "./format.js";

const COLUMNS = 6;
const ITEMS = 4;

const signed = (value, format) => `${value < 0 ? "−" : "+"}${format(Math.abs(value))}`;
const figure = (label, value) => html("div", {}, html("dt", {}, label), html("dd", {}, value));

function table(changes) {
  const most = Math.max(...changes.map(({ change }) => Math.abs(change)));
  const rows = changes.map(({ label, change, sure, words }) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, label),
      html("td", {}, meter(sure / most, Math.abs(change) / most, change < 0 ? "warm" : "")),
      html("td", {}, words),
    ),
  );
  return html("table", { class: "bars" }, html("tbody", {}, rows));
}

const ofColumn = (summary, { index, mean_change: mean, variance_share_change: change }) => ({
  label: column(summary, index),
  change,
  sure: Math.abs(change),
  words: `${signed(change, percent)}, mean ${signed(mean, number)}`,
});

const ofItem = (entry) => ({
  label: text(entry.item),
  change: entry.change,
  sure: Math.abs(entry.change_lower),
  words: `${percent(entry.baseline_share)} → ${percent(entry.current_share)}`,
});

export function drift(answer, { baseline, current }, summary) {
  const rows = summary.kind === "rows";
  const changes = rows
    ? answer.columns.slice(0, COLUMNS).map((entry) => ofColumn(summary, entry))
    : [answer.rose, answer.fell].flatMap((entries) => entries.slice(0, ITEMS).map(ofItem));
  const { change_lower: lower, principal_angles: angles = [] } = answer;
  const share = rows ? "Share of the variance" : "Share";
  return [
    html("p", { class: "note" }, `${period(current)}, against ${moment(baseline.since)} until then`),
    html(
      "dl",
      { class: "figures" },
      figure("Change", weight(answer.change)),
      figure("At least", lower === null ? "Unknown" : weight(lower, Math.floor)),
      angles.length > 0 && figure("Largest angle", `${number(angles.at(-1))}°`),
      rows && figure("Mean moved", number(answer.mean_shift)),
    ),
    changes.length > 0 && [table(changes), legend(["sure", `${share} rose`], ["negative", "Fell"])],
  ];
}
