// Singular values, each with the range that the error bound leaves for the true one.

import { frame, legend } from "./chart.js";
import { svg } from "./dom.js";
import { number, percent, weight } from "./format.js";

function band(value, { one_sided: oneSided, error_bound: bound }) {
  if (bound === null) return [value, value];
  const lower = oneSided ? value : Math.sqrt(Math.max(0, value ** 2 - bound));
  return [lower, Math.sqrt(value ** 2 + bound)];
}

export function spectrum(summary, width) {
  const values = summary.singular_values;
  const bounded = summary.error_bound !== null;
  const marked = bounded && !summary.one_sided;
  const chart = frame(width, 212, band(values[0], summary)[1]);
  const slot = (chart.right - chart.left) / values.length;
  const half = Math.min(0.34 * slot, 28);
  const marks = values.map((value, index) => {
    const [lower, upper] = band(value, summary);
    const x = chart.left + (index + 0.5) * slot;
    const bar = (kind, from, to) => {
      const height = chart.y(from) - chart.y(to);
      return svg("rect", { class: kind, x: x - half, width: 2 * half, y: chart.y(to), height });
    };
    const truth = `, truly ${weight(lower, Math.floor)} to ${weight(upper, Math.ceil)}`;
    const share = percent(summary.explained_variance_ratio[index]);
    const y = chart.y(value);
    return svg(
      "g",
      {},
      svg("title", {}, `${weight(value)}${bounded ? truth : ""}; ${share} of the variance`),
      bar("sure", 0, lower),
      bar("band", lower, upper),
      marked && svg("line", { class: "mark", x1: x - half, x2: x + half, y1: y, y2: y }),
      chart.label(x, index + 1),
    );
  });
  const explained = percent(summary.explained_variance_ratio.reduce((a, b) => a + b));
  return [
    chart.draw(`Singular values: ${values.map(number).join(", ")}`, marks),
    legend(
      [marked ? "mark" : "sure", `Singular values, ${explained} of the variance`],
      bounded && ["band", "Where the true value lies"],
    ),
  ];
}
