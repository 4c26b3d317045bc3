// What the charts share: a frame with a vertical scale from zero, and a legend.

import { html, svg } from "./dom.js";
import { number } from "./format.js";

export function frame(width, height, highest) {
  const box = { left: 46, right: width - 4, top: 8, bottom: height - 22 };
  const rough = (highest || 1) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 2.5, 5].find((factor) => factor * power >= rough) ?? 10);
  const steps = Math.ceil((highest || 1) / step);
  const y = (value) => box.bottom - (value / (steps * step)) * (box.bottom - box.top);
  const grid = Array.from({ length: steps + 1 }, (_, index) => {
    const at = y(index * step);
    return [
      svg("line", { class: "grid", x1: box.left, x2: box.right, y1: at, y2: at }),
      svg("text", { x: box.left - 6, y: at + 4, "text-anchor": "end" }, number(index * step)),
    ];
  });
  return {
    ...box,
    y,
    label: (x, words, anchor = "middle") =>
      svg("text", { x, y: height - 5, "text-anchor": anchor }, words),
    draw: (description, ...marks) =>
      svg("svg", { width, height, role: "img", "aria-label": description }, grid, marks),
  };
}

export const legend = (...entries) =>
  html(
    "p",
    { class: "legend" },
    entries.filter(Boolean).map(([kind, words]) => html("span", {}, html("i", { class: kind }), words)),
  );

/** A bar that is solid up to `sure` and pale up to `most`, both shares of the full width. */
export function meter(sure, most, kind = "") {
  const bar = (name, share) =>
    svg("rect", { class: name, width: `${100 * (share || 0)}%`, height: "100%", rx: 2 });
  const attributes = { class: `meter ${kind}`, "aria-hidden": "true" };
  return svg("svg", attributes, bar("band", most), bar("sure", sure));
}
