// The list of keys. Every choice in it is a link.

import { meter } from "./chart.js";
import { byId, chip, html, show, state } from "./dom.js";
import { count, counted, moment, noun, number, text } from "./format.js";
import { byChange, KEYS_SHOWN, monitorState, ranking } from "./ranking.js";
import { change, linkWith, onlyKey } from "./view.js";

const TYPING_MS = 250;
const SCORE = "The score sets a change against the key's usual variation.";

let listed = { subject: null, entries: [] };

export function showKeys(stream, view) {
  const sorted = byChange(stream, view);
  show(
    byId("orders"),
    stream.monitor
      ? [
          chip("order:change", "By change", linkWith({ order: "" }), sorted),
          chip("order:count", "By volume", linkWith({ order: "count" }), !sorted),
        ]
      : html("span", { class: "note" }, "By volume"),
  );
  show(byId("advice"), advice(stream));
  const found = ranking(stream, view);
  const entries = steady(found?.entries ?? [], [
    view.stream,
    view.find,
    view.order,
    view.since,
    view.until,
  ]);
  const most = Math.max(...entries.map(({ volume }) => volume ?? 0));
  const group = (id, label, prefix) => {
    const link = linkWith({ key: [], prefix, vs: "" });
    const chosen = !view.key.length && view.prefix === prefix;
    return html("li", { class: "group" }, chip(id, label, link, chosen));
  };
  const note = (words) => html("p", { class: "note" }, words);
  show(
    byId("keys"),
    html(
      "ol",
      {},
      group("all", "All keys", ""),
      view.find &&
        entries.length > 0 &&
        group("prefix", `Starting with ${text(view.find)}`, view.find),
      entries.map((entry) => row(stream, view, entry, most, found.allJudged)),
    ),
    !found && state("loading", "Loading…"),
    found?.problem
      ? note(found.problem)
      : found?.unranked && note("By name, until they are ranked…"),
    found && !found.problem && !entries.length && note(none(view)),
    entries.length >= KEYS_SHOWN && note(`The first ${KEYS_SHOWN}. Search to find others.`),
  );
}

/** While a mouse is over the list, rows keep their places, so that a click gets what it aimed at. */
function steady(entries, of) {
  const subject = JSON.stringify(of);
  const pointed = matchMedia("(hover: hover)").matches && byId("keys").matches(":hover");
  if (pointed && subject === listed.subject) {
    const place = ({ key }) =>
      listed.entries.findIndex((old) => old.key === key) + 1 || KEYS_SHOWN + 1;
    entries = entries.toSorted((a, b) => place(a) - place(b));
  }
  listed = { subject, entries };
  return entries;
}

function none({ find, since, until }) {
  const when = since || until ? " in this range" : "";
  return find ? `No key starts with ${text(find)}${when}.` : `No keys${when || " yet"}.`;
}

function row(stream, view, { key, volume, atMost, change: judged }, most, allJudged) {
  const chosen = view.key.includes(key);
  const alone = chosen && view.key.length === 1;
  const action = (id, label, title, fields, current) => {
    const link = chip(`${id}:${key}`, label, linkWith(fields), current);
    for (const name of ["title", "aria-label"]) link.setAttribute(name, title);
    return link;
  };
  const others = view.key.filter((other) => other !== key);
  const compared = view.vs === key;
  const content = [
    html("span", { class: "key", title: text(key) }, text(key)),
    judged?.drifted && html("span", { class: "badge" }, "Alert"),
    volume != null && [
      html(
        "span",
        { class: "volume", title: counted(volume, noun(stream)) },
        atMost && "≤",
        volume < 1e4 ? count(volume) : number(volume),
      ),
      meter(0, atMost ? 0 : volume / most),
    ],
    (judged || allJudged) && html("span", { class: "note", title: SCORE }, status(judged)),
  ];
  // The API has no way to ask for the empty key alone.
  if (key === "") return html("li", {}, html("div", {}, content));
  return html(
    "li",
    { class: judged?.drifted && "firing" },
    chip(`key:${key}`, content, linkWith(onlyKey(key)), chosen),
    view.key.length > 0 &&
      html(
        "span",
        { class: "actions" },
        !chosen && [
          action("vs", "vs", `Compare with ${text(key)}`, { vs: compared ? "" : key }, compared),
          action("merge", "+", `Merge with ${text(key)}`, { key: [...others, key], vs: "" }),
        ],
        chosen && !alone && action("merge", "−", `Leave out ${text(key)}`, { key: others }),
      ),
  );
}

function status(judged) {
  if (!judged) return "not judged";
  if (judged.learning) return "learning its baseline";
  const score = `score ${judged.score < 10 ? judged.score.toFixed(1) : number(Math.round(judged.score))}`;
  if (!judged.since) return score;
  return `${score}, ${judged.drifted ? "since" : "unusual at"} ${moment(judged.since)}`;
}

function advice(stream) {
  if (stream.monitor) {
    const { judgedUntil } = monitorState();
    if (judgedUntil === null) return "The monitor has not yet judged a whole window.";
    return judgedUntil && `Judged up to ${moment(judgedUntil)}. A score of 1 or more is unusual.`;
  }
  // A tracked stream can have neither windows nor a monitor.
  if (stream.settings.protocol) return null;
  const name = /^[\w-]+$/.test(stream.name) ? stream.name : `"${stream.name}"`;
  const window = stream.window ? "" : `[streams.${name}]\nwindow = "5m"\n\n`;
  const goal = stream.window ? "rank keys by change and get alerts" : "get a timeline and alerts";
  return [
    html("p", {}, `To ${goal}, add to the settings:`),
    html("pre", {}, `${window}[streams.${name}.monitor]\nbaseline = "${baseline(stream)}"`),
    !stream.window &&
      stream.count > 0 &&
      html("p", {}, "Adding a window needs a reset of the stream."),
  ];
}

/** A day, unless the windows are long. Baselines outlast the retention, so that does not matter. */
const baseline = ({ window }) => `${Math.max(24, Math.floor((24 * window) / 3600))}h`;

/** `searched` is called when the search has changed the view. */
export function listenToKeys(searched) {
  const find = byId("find");
  let timer;
  find.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      // Each letter typed should not be a step for the Back button.
      history.replaceState(null, "", linkWith({ find: find.value }));
      searched();
    }, TYPING_MS);
  });
  byId("search").addEventListener("submit", (event) => {
    event.preventDefault();
    clearTimeout(timer);
    change({ key: [], prefix: find.value, find: find.value, vs: "" });
  });
  byId("keys").addEventListener("click", (event) => {
    // On a narrow screen the answer is below the list.
    const below = byId("main").offsetTop > byId("ranking").offsetTop;
    if (below && event.target.closest("a")) byId("main").scrollIntoView();
  });
  document.addEventListener("keydown", (event) => {
    if (event.key === "/" && !event.ctrlKey && !event.metaKey && !event.target.matches("input")) {
      event.preventDefault();
      find.focus();
    }
  });
}
