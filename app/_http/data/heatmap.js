// Components as rows of colour. Where columns outnumber pixels, a cell shows its largest entry,
// since a mean would hide the few columns that matter in wide, sparse rows.

import { legend } from "./chart.js";
import { html } from "./dom.js";
import { column, count, counted, number } from "./format.js";

const CELL_PX = 2;
const LABELS_PX = 24;

function peak(component, from = 0, to = component.length) {
  let best = from;
  for (let index = from + 1; index < to; index++) {
    if (Math.abs(component[index]) > Math.abs(component[best])) best = index;
  }
  return best;
}

export function heatMap(summary, width) {
  const { components, dim } = summary;
  const cells = Math.max(1, Math.min(dim, Math.floor((width - LABELS_PX) / CELL_PX)));
  const peaks = components.map((component) => column(summary, peak(component)));
  const description = `Heat map. Each component's largest entry is in: ${peaks.join("; ")}`;
  return [
    html(
      "div",
      { class: "heat" },
      html(
        "ol",
        { "aria-hidden": "true" },
        components.map((_, n) => html("li", {}, n + 1)),
      ),
      html("canvas", {
        width: cells,
        height: peaks.length,
        role: "img",
        "aria-label": description,
      }),
      html(
        "p",
        {},
        [0, dim - 1].map((index) => html("span", {}, column(summary, index))),
      ),
    ),
    legend(
      ["sure", "Positive"],
      ["negative", "Negative"],
      cells < dim && ["none", `A cell is the largest of about ${counted(dim / cells, "column")}`],
    ),
  ];
}

export function paintHeatMap(summary) {
  const canvas = document.querySelector("#components canvas");
  if (!canvas || !summary) return;
  const { components, dim } = summary;
  const edge = (cell) => Math.floor((cell * dim) / canvas.width);
  const entry = (component, cell) => peak(component, edge(cell), edge(cell + 1));
  const style = getComputedStyle(canvas);
  const [positive, negative] = ["--accent", "--warm"].map((name) => style.getPropertyValue(name));
  const pen = canvas.getContext("2d");
  pen.clearRect(0, 0, canvas.width, canvas.height);
  components.forEach((component, row) => {
    const largest = Math.abs(component[peak(component)]);
    for (let cell = 0; cell < canvas.width; cell++) {
      const value = component[entry(component, cell)];
      pen.fillStyle = value < 0 ? negative : positive;
      pen.globalAlpha = Math.abs(value) / largest;
      pen.fillRect(cell, row, 1, 1);
    }
  });
  canvas.onpointermove = ({ offsetX, offsetY }) => {
    const under = (share, total) => Math.max(0, Math.min(total - 1, Math.floor(share * total)));
    const row = under(offsetY / canvas.clientHeight, canvas.height);
    const index = entry(components[row], under(offsetX / canvas.clientWidth, canvas.width));
    const value = number(components[row][index]);
    canvas.title = `Component ${count(row + 1)}, ${column(summary, index)}: ${value}`;
  };
}
