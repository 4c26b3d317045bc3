// A summary's totals.

import { html } from "./dom.js";
import { capital, count, counted, percent, period, weight } from "./format.js";

const tile = (label, value, note) =>
  html(
    "div",
    { class: "card" },
    html("dt", {}, label),
    html("dd", {}, value),
    html("dd", {}, note),
  );

export function overview(summary, { age_seconds: age }) {
  const { kind, error_bound: bound, tracking } = summary;
  const total = summary.scatter ?? summary.total_weight;
  const extent = kind === "rows" ? counted(summary.dim, "column") : `weight ${weight(total)}`;
  // A bound that is only round-off is not worth its digits.
  const tiny = bound > 0 && bound < 1e-9 * total;
  const share = bound > 0 && total > 0 && !tiny ? `, ${percent(bound / total)} of total` : "";
  return [
    tile(capital(kind), count(summary.count), extent),
    tile("Keys", count(summary.keys), counted(summary.shards, "shard")),
    bound === null
      ? tile("Error bound", "None", "this sketch gives no guarantee")
      : tile(
          "Error bound",
          tiny ? "Round-off" : weight(bound, Math.ceil),
          summary.guarantee + share,
        ),
    tracking
      ? tile("Active sites", count(tracking.active_sites), unreported(tracking))
      : summary.windows
        ? tile("Windows", count(summary.windows), period(summary))
        : tile("Checkpoint", age === null ? "None" : `${age.toFixed(1)} s ago`, "covers all time"),
  ];
}

const unreported = ({ unreported_weight: held }) =>
  held ? `up to ${weight(held, Math.ceil)} of weight unreported` : "nothing is unreported";
