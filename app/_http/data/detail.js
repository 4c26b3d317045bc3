// Laying out the answers about the chosen keys.

import { bars } from "./bars.js";
import { showTimeline } from "./brush.js";
import { byId, chip, html, show, state } from "./dom.js";
import { drift } from "./drift.js";
import { alerts, anomalies } from "./events.js";
import { counted, moment, noun, period, text } from "./format.js";
import { heatMap, paintHeatMap } from "./heatmap.js";
import { chosenAlerts, comparedSides, firingAlert, questions } from "./inquiry.js";
import { overview } from "./overview.js";
import { monitorState } from "./ranking.js";
import { spectrum } from "./spectrum.js";
import { isRestless, whatMoved } from "./verdict.js";
import { linkWith, NOTHING_CHOSEN, onlyKey } from "./view.js";

const NAMED = 3;

export function chosenKeys({ key, prefix }) {
  const names = key.slice(0, NAMED).map(text);
  if (key.length > NAMED) names.push(`${key.length - NAMED} more`);
  if (prefix) names.push(`${text(prefix)}…`);
  return names.join(" + ") || "All keys";
}

export function showDetail(stream, view) {
  const lead = stream.window ? questions.timeline : questions.summary;
  const refused = !lead.outdated && lead.answer?.error && lead.answer;
  // A timeline can be too slow where a summary is not.
  const empty =
    !lead.answer ||
    (refused && (refused.status === 404 || refused.error === questions.summary.answer?.error));
  show(byId("notices"), notices(stream, view));
  layOutTimeline(stream, view, empty || refused);
  if (empty) {
    show(byId("detail"), refused ? nothing(stream, refused) : state("loading", "Loading…"));
    return;
  }
  // Charts are drawn to the pixel, so the panels are laid out first and measured.
  const draw = () =>
    show(byId("detail"), refused && state("bad", refused.error), panels(stream, view));
  const before = widths();
  draw();
  if (widths() !== before) draw();
  paintHeatMap(questions.summary.answer?.data);
}

const widths = () => [...document.querySelectorAll(".plot")].map((e) => e.clientWidth).join();

function nothing(stream, { status, error }) {
  if (status !== 404) return state("bad", error);
  const verb = stream.settings.protocol ? "track" : "produce";
  const command = html("code", {}, `sketchpipe ${verb} ${stream.name} FILE`);
  return state(
    "empty",
    html("strong", {}, "Nothing to show"),
    html("p", {}, error),
    stream.count === 0 && html("p", {}, `Send records to ${stream.topic}, or run `, command),
  );
}

function notices(stream, view) {
  const behind = Object.values(questions).find(({ answer }) => answer?.behind)?.answer.behind;
  const warnings = new Set(
    [stream, monitorState(), questions.summary.data].flatMap((each) => each?.warnings ?? []),
  );
  if (stream.dead_letter_warning) warnings.add(stream.dead_letter_warning);
  const alert = stream.monitor && alertNotice(view);
  return [
    behind && html("p", { class: "notice behind" }, `Not up to date: ${behind}`),
    alert &&
      html(
        "p",
        { id: "firing", class: "notice" },
        html("span", { class: "badge" }, "Alert"),
        alert,
      ),
    [...warnings].map((warning) => html("p", { class: "notice warning" }, warning)),
  ];
}

function alertNotice(view) {
  const own = firingAlert(view);
  if (own) return ` Drifting since ${moment(own.since)}: ${whatMoved(own.moved) || "it changed"}.`;
  const { firing, keys } = monitorState();
  if (!firing || view.key.length || view.prefix) return null;
  const links = keys
    .slice(0, NAMED)
    .map((key, n) => [
      n > 0 ? ", " : ": ",
      html("a", { href: linkWith({ ...onlyKey(key), ...NOTHING_CHOSEN }) }, text(key)),
    ]);
  const more = links.length > 0 && firing > links.length && ", …";
  return [` ${counted(firing, "key")} ${firing > 1 ? "are" : "is"} drifting`, links, more];
}

function layOutTimeline(stream, view, hidden) {
  const { answer, outdated } = questions.timeline;
  const points = !hidden && stream.window && answer.data?.points;
  byId("timeline").hidden = !points?.length;
  byId("timeline").ariaBusy = outdated;
  if (!points?.length) return showTimeline(null);
  const pair = !view.vs && comparedSides(view);
  const alerted = view.key.length === 1 && !view.prefix ? chosenAlerts(view) : [];
  const spans = [
    pair && { kind: "baseline", label: "Baseline", ...pair.baseline },
    view.from
      ? { kind: "chosen", label: "Chosen", since: view.from, until: view.to }
      : pair && { kind: "current", label: "Compared", ...pair.current },
    ...alerted.map(({ since, until, state }) => ({
      kind: "alert",
      label: "Alert",
      since,
      until: state !== "firing" && until,
    })),
  ];
  show(
    byId("chosen"),
    view.from && [
      html("span", { class: "note" }, period({ since: view.from, until: view.to })),
      chip("zoom", "Zoom in", linkWith({ since: view.from, until: view.to, ...NOTHING_CHOSEN })),
      chip("clear", "Clear", linkWith(NOTHING_CHOSEN)),
    ],
  );
  byId("restless").hidden = !isRestless(points);
  showTimeline({ points, noun: noun(stream), spans: spans.filter(Boolean) });
}

/** `draw` takes the question's data and the width that it has. */
function panel(id, title, { answer, outdated }, draw, ...links) {
  const width = document.querySelector(`#${id} .plot`)?.clientWidth || 300;
  const content = () => {
    if (answer?.data) return draw(answer.data, width);
    if (!answer || outdated) return state("loading", "Loading…");
    return state(answer.status === 404 ? "empty" : "bad", answer.error);
  };
  return html(
    "section",
    { id, class: "card", "aria-busy": String(outdated) },
    html(
      "div",
      { class: "heading" },
      html("h2", {}, title),
      html("div", { class: "chips" }, links),
    ),
    html("div", { class: "plot" }, content()),
  );
}

function panels(stream, view) {
  const { summary } = questions;
  const flat = () => state("empty", "These rows have no spread, so there are no components.");
  const ifSpread = (draw) => (data, width) => (data.components.length ? draw(data, width) : flat());
  const totals = summary.answer?.data && overview(summary.answer.data, stream);
  const row = (...cards) => html("div", { class: "panels" }, cards);
  return [
    row(view.vs ? comparison(view) : questions.timeline.answer?.data && explanation(view)),
    html("dl", { class: "tiles", "aria-busy": String(summary.outdated) }, totals),
    row(
      stream.monitor &&
        panel("alerts", "Recent alerts", questions.alerts, () => alerts(chosenAlerts(view))),
      stream.anomalies > 0 &&
        panel("anomalies", "Recent anomalies", questions.anomalies, (data) =>
          anomalies(data, stream),
        ),
    ),
    stream.kind === "rows"
      ? row(
          panel("spectrum", "Spectrum", summary, ifSpread(spectrum)),
          panel("components", "Components", summary, ifSpread(heatMap)),
        )
      : row(panel("items", "Heaviest items", summary, bars)),
  ];
}

const columnScale = () => questions.summary.answer?.data?.scale;

function explanation(view) {
  const pair = comparedSides(view);
  if (!pair && !questions.timeline.outdated) {
    const words = view.from
      ? "The whole timeline is chosen, so nothing is left to compare it with."
      : "A verdict needs data in two windows of the range.";
    return html("section", { id: "drift", class: "card" }, state("empty", words));
  }
  const names = { current: view.from ? "Chosen" : "Compared", baseline: "Baseline" };
  const against = (value, label) =>
    chip(
      `against:${value}`,
      label,
      linkWith({ against: value }),
      (view.against === "all") === Boolean(value),
    );
  return panel(
    "drift",
    pair?.title ?? "What changed",
    questions.explanation,
    (data) => drift(data, names, false, columnScale()),
    pair?.hasChoice && [against("", "Against just before"), against("all", "Against all before")],
  );
}

function comparison(view) {
  const names = { current: chosenKeys(view), baseline: text(view.vs) };
  const single = view.key.length === 1 && !view.prefix;
  return panel(
    "comparison",
    `${names.current} against ${names.baseline}`,
    questions.comparison,
    (data) => drift(data, names, true, columnScale()),
    single && chip("swap", "Swap", linkWith({ key: [view.vs], vs: view.key[0] })),
    chip("close", "Close", linkWith({ vs: "" })),
  );
}
