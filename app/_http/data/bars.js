// The heaviest items, each with its lower and upper bound.

import { legend, meter } from "./chart.js";
import { html } from "./dom.js";
import { text, weight } from "./format.js";

export function bars({ items }) {
  if (!items.length)
    return html("p", { class: "state empty" }, "No item stands out from the rest.");
  const most = Math.max(...items.map((entry) => entry.upper));
  const rows = items.map(({ item, lower, upper }) => {
    const range = `${weight(lower, Math.floor)} – ${weight(upper, Math.ceil)}`;
    return html(
      "tr",
      {},
      html("th", { scope: "row", title: item }, text(item)),
      html("td", {}, meter(lower / most, upper / most)),
      html("td", { class: "figure" }, lower === upper ? weight(lower) : range),
    );
  });
  return [
    html("table", { class: "bars" }, html("tbody", {}, rows)),
    legend(["sure", "At least"], ["band", "At most"]),
  ];
}
