// Change over time: against the first point, and against the one before.

import { frame, legend } from "./chart.js";
import { svg } from "./dom.js";
import { count, moment, number, period } from "./format.js";

export function timeline({ points }, width) {
  const highest = Math.max(...points.flatMap((p) => [p.change ?? 0, p.change_from_first ?? 0]));
  const chart = frame(width, 212, highest);
  const [start, end] = [points[0].since, points.at(-1).until].map(Date.parse);
  const x = (ms) => chart.left + ((ms - start) / (end - start)) * (chart.right - chart.left);
  const edges = (point) => [point.since, point.until].map((time) => x(Date.parse(time)));
  const trace = (field) =>
    points.map((point) => {
      const [left, right] = edges(point);
      return `${(left + right) / 2},${chart.y(point[field] ?? 0)}`;
    });
  const steps = points.map((point) => {
    const [left, right] = edges(point);
    const bar = (kind, top, inset = 0.15 * (right - left)) => {
      const width = Math.max(1, right - left - 2 * inset);
      return svg("rect", { class: kind, x: left + inset, width, y: top, height: chart.bottom - top });
    };
    return svg(
      "g",
      { class: "warm" },
      svg("title", {}, describe(point)),
      bar("hover", chart.top, 0),
      bar("band", chart.y(point.change ?? 0)),
      bar("sure", chart.y(point.change_lower ?? 0)),
    );
  });
  const line = trace("change_from_first");
  const doubt = [...line, ...trace("change_from_first_lower").reverse()];
  return [
    chart.draw(
      `Drift at ${points.length} points. The last: ${describe(points.at(-1))}`,
      svg("polygon", { class: "band", points: doubt.join(" ") }),
      steps,
      svg("polyline", { points: line.join(" ") }),
      chart.label(chart.left, moment(start), "start"),
      width > 480 && chart.label(x((start + end) / 2), moment((start + end) / 2)),
      chart.label(chart.right, moment(end), "end"),
    ),
    legend(
      ["line", "Since the start"],
      ["negative", "Since the point before"],
      ["band", "Pale: may be the sketches' error"],
    ),
  ];
}

function describe(point) {
  const change = (label, value, lower) =>
    value == null ? "" : `\n${label}: ${number(value)}, at least ${number(lower ?? 0)}`;
  return (
    `${period(point)}, count ${count(point.count)}` +
    change("Since the start", point.change_from_first, point.change_from_first_lower) +
    change("Since the point before", point.change, point.change_lower)
  );
}
