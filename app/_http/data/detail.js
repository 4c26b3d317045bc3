// The chosen keys and range: fetching their answers, and laying out the panels.

import { askStream } from "./api.js";
import { bars } from "./bars.js";
import { byId, html, show } from "./dom.js";
import { drift } from "./drift.js";
import { count, counted, percent, period, weight } from "./format.js";
import { heatMap, paintHeatMap } from "./heatmap.js";
import { spectrum } from "./spectrum.js";
import { timeline } from "./timeline.js";

const TOP = { rows: 10, items: 20 };
const POINTS = 60;

let shown = null;

const state = (kind, ...words) => html("div", { class: `state ${kind}`, role: "status" }, words);
const failure = ({ error }) => state("bad", error);

export function clearDetail(stream) {
  shown = null;
  const missing = state("bad", "This worker has no such stream. Choose one from the list.");
  show(byId("detail"), stream ? state("loading", "Loading…") : missing);
}

export async function loadDetail(stream, view, signal) {
  const { key, prefix, since, until } = view;
  const get = (route, fields) =>
    askStream(stream.name, route, { key, prefix, since, until, ...fields }, signal);
  const summary = await get("summary", { top: TOP[stream.kind] });
  // While the worker is away, the last answer is better than none.
  const away = summary.status === 0 && shown?.summary.data;
  shown = away ? { ...shown, behind: summary.error } : { ...shown, stream, summary, behind: null };
  drawDetail();
  if (!summary.data || !stream.window) return;

  const history = await get("timeline", { points: POINTS });
  const halves = split(history.data?.points ?? []);
  const change =
    halves &&
    (await get("drift", {
      ...halves.current,
      baseline_since: halves.baseline.since,
      baseline_until: halves.baseline.until,
    }));
  shown = { ...shown, history, halves, change };
  drawDetail();
}

function split(points) {
  if (points.length < 2) return null;
  const middle = points[points.length >> 1].since;
  return {
    baseline: { since: points[0].since, until: middle },
    current: { since: middle, until: points.at(-1).until },
  };
}

export function drawDetail() {
  if (!shown) return;
  const { stream, summary, behind } = shown;
  if (!summary.data) {
    show(byId("detail"), summary.status === 404 ? nothing(stream, summary) : failure(summary));
    return;
  }
  const notice = html("p", { class: "notice behind" }, behind && `Not up to date: ${behind}`);
  // Charts are drawn to the pixel, so the panels are laid out first and measured.
  const draw = () => show(byId("detail"), notice, overview(summary.data), panels(shown));
  const before = widths();
  draw();
  if (widths() !== before) draw();
  paintHeatMap(summary.data);
}

const widths = () => [...document.querySelectorAll(".plot")].map((e) => e.clientWidth).join();

function nothing(stream, { error }) {
  const command = html("code", {}, `sketchpipe produce ${stream.name} FILE`);
  return state(
    "empty",
    html("strong", {}, "Nothing to show"),
    html("p", {}, error),
    stream.count === 0 && html("p", {}, `Send records to ${stream.topic}, or run `, command),
  );
}

function overview(summary) {
  const tile = (label, value, note) =>
    html("div", { class: "card" }, html("dt", {}, label), html("dd", {}, value), html("dd", {}, note));
  const { kind, error_bound: bound, age_seconds: age } = summary;
  const total = summary.scatter ?? summary.total_weight;
  const share = total > 0 && bound / total > 1e-6 ? `, ${percent(bound / total)} of total` : "";
  const extent = kind === "rows" ? counted(summary.dim, "column") : `weight ${weight(total)}`;
  return [
    html("div", {}, summary.warnings.map((warning) => html("p", { class: "notice" }, warning))),
    html(
      "dl",
      { class: "tiles" },
      tile(kind === "rows" ? "Rows" : "Items", count(summary.count), extent),
      tile("Keys", count(summary.keys), counted(summary.shards, "shard")),
      bound === null
        ? tile("Error bound", "None", "this sketch gives no guarantee")
        : tile("Error bound", weight(bound, Math.ceil), summary.guarantee + share),
      summary.windows
        ? tile("Windows", count(summary.windows), period(summary))
        : tile("Checkpoint", age === null ? "None" : `${age.toFixed(1)} s ago`, "covers all time"),
    ),
  ];
}

function panel(id, title, content) {
  const width = document.querySelector(`#${id} .plot`)?.clientWidth || 300;
  const body = html("div", { class: "plot" }, content(width));
  return html("section", { id, class: "card" }, html("h2", {}, title), body);
}

function panels({ stream, summary: { data: summary }, history, halves, change }) {
  const once = (answer, draw) => (width) => {
    if (!history) return state("loading", "Loading…");
    if (history.error) return failure(history);
    if (!halves) return state("empty", "Drift needs data in two windows of the range.");
    return answer.data ? draw(answer.data, width) : failure(answer);
  };
  const flat = () => state("empty", "These rows have no spread, so there are no components.");
  const ifSpread = (draw) => (summary.components.length ? (width) => draw(summary, width) : flat);
  const list =
    summary.kind === "rows"
      ? [
          panel("spectrum", "Spectrum", ifSpread(spectrum)),
          panel("components", "Components", ifSpread(heatMap)),
        ]
      : [panel("items", "Heaviest items", () => bars(summary))];
  if (stream.window) {
    list.push(
      panel("timeline", "Drift over time", once(history, timeline)),
      panel("drift", "What changed", once(change, (data) => drift(data, halves, summary))),
    );
  }
  const hint = "Give this stream a window to see drift and to choose a range of time.";
  return [
    html("div", { class: `panels ${summary.kind} ${stream.window ? "windowed" : ""}` }, list),
    !stream.window && html("p", { class: "muted" }, hint),
  ];
}
