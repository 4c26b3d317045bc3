// Choosing keys and a range of time. Every choice is a link.

import { askStream } from "./api.js";
import { byId, html, show } from "./dom.js";
import { text } from "./format.js";
import { change, currentView, linkTo } from "./view.js";

const KEYS_SHOWN = 12;
const TYPING_MS = 150;
const PRESETS = ["1m", "5m", "15m", "1h", "24h", "7d"];

let found = {};

const chip = (id, label, view, chosen) =>
  html("a", { href: linkTo(view), "data-id": id, "aria-current": chosen && "true" }, label);

export async function findKeys(signal) {
  const view = currentView();
  const prefix = byId("find").value;
  const answer = await askStream(view.stream, "keys", { prefix, limit: KEYS_SHOWN }, signal);
  found = { ...answer, prefix, stream: view.stream };
  showKeys(view);
}

function showKeys(view) {
  const { data, error, prefix } = found.stream === view.stream ? found : {};
  const matches = data?.keys ?? [];
  const keys = [...view.key.filter((key) => !matches.includes(key)), ...matches];
  const prefixes = new Set([view.prefix, matches.length > 0 && prefix].filter(Boolean));
  const note = (words) => html("span", { class: "muted" }, words);
  show(
    byId("keys"),
    chip("all", "All keys", { ...view, key: [], prefix: "" }, !view.key.length && !view.prefix),
    [...prefixes].map((each) => {
      const chosen = each === view.prefix;
      const next = { ...view, prefix: chosen ? "" : each };
      return chip(`prefix:${each}`, `Starting with ${text(each)}`, next, chosen);
    }),
    keys.map((key) => {
      const chosen = view.key.includes(key);
      const next = chosen ? view.key.filter((other) => other !== key) : [...view.key, key];
      return chip(`key:${key}`, text(key), { ...view, key: next }, chosen);
    }),
    data?.cursor ? note("and more: type to narrow") : null,
    data && prefix && !matches.length ? note(`No key starts with ${text(prefix)}`) : null,
    error && note(`No list of keys: ${error}`),
  );
}

/** Called only when the view changes, so that a refresh never overwrites what is being typed. */
export function showControls(view) {
  if (found.stream !== view.stream) byId("find").value = "";
  byId("since").value = view.since;
  byId("until").value = view.until;
  showKeys(view);
  show(
    byId("presets"),
    ["", ...PRESETS].map((since) => {
      const chosen = view.since === since && !view.until;
      return chip(`since:${since}`, since || "All time", { ...view, since, until: "" }, chosen);
    }),
  );
}

export function listenToControls(search) {
  let timer;
  byId("find").addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(search, TYPING_MS);
  });
  byId("search").addEventListener("submit", (event) => {
    event.preventDefault();
    change({ key: [], prefix: byId("find").value });
  });
  byId("range").addEventListener("submit", (event) => {
    event.preventDefault();
    change({ since: byId("since").value.trim(), until: byId("until").value.trim() });
  });
  document.addEventListener("keydown", (event) => {
    if (event.key === "/" && !event.ctrlKey && !event.metaKey && !event.target.matches("input")) {
      event.preventDefault();
      byId("find").focus();
    }
  });
}
