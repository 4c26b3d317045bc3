// What the charts share: a frame with a vertical scale from zero, and a legend.

import { html, svg } from "./dom.js";
import { number } from "./format.js";

/** A round step, of which at most `steps` reach `highest`. */
export function roundStep(highest, steps) {
  const rough = (highest || 1) / steps;
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * ([1, 2, 2.5, 5].find((factor) => factor * power >= rough) ?? 10);
}

export const gridLine = (box, y, label, kind = "grid") => [
  svg("line", { class: kind, x1: box.left, x2: box.right, y1: y, y2: y }),
  svg("text", { x: box.left - 6, y: y + 4, "text-anchor": "end" }, label),
];

export function frame(width, height, highest) {
  const box = { left: 46, right: width - 4, top: 8, bottom: height - 22 };
  const step = roundStep(highest, 5);
  const steps = Math.ceil((highest || 1) / step);
  const y = (value) => box.bottom - (value / (steps * step)) * (box.bottom - box.top);
  const grid = Array.from({ length: steps + 1 }, (_, index) =>
    gridLine(box, y(index * step), number(index * step)),
  );
  return {
    ...box,
    y,
    label: (x, words) => svg("text", { x, y: height - 5, "text-anchor": "middle" }, words),
    draw: (description, ...marks) =>
      svg("svg", { width, height, role: "img", "aria-label": description }, grid, marks),
  };
}

export const legend = (...entries) =>
  html(
    "p",
    { class: "legend" },
    entries
      .filter(Boolean)
      .map(([kind, words]) => html("span", {}, html("i", { class: kind }), words)),
  );

/** A bar that is solid up to `sure` and pale up to `most`, both shares of the full width. */
export function meter(sure, most, kind = "") {
  const bar = (name, share) =>
    svg("rect", { class: name, width: `${100 * (share || 0)}%`, height: "100%", rx: 2 });
  const attributes = { class: `meter ${kind}`, "aria-hidden": "true" };
  return svg("svg", attributes, bar("band", most), bar("sure", sure));
}
