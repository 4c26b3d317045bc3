// Choosing the range of time that the page covers.

import { byId, chip, show } from "./dom.js";
import { change, linkWith, NOTHING_CHOSEN } from "./view.js";

const PRESETS = { "5m": 300, "15m": 900, "1h": 3600, "6h": 21_600, "24h": 86_400, "7d": 604_800 };

/** Called only when the view changes, so that a refresh never overwrites what is being typed. */
export function showControls(stream, view) {
  // A link may give a range to a stream without windows, and there must be a way to clear it.
  byId("time").hidden = !(stream.window || view.since || view.until || view.from);
  byId("since").value = view.since;
  byId("until").value = view.until;
  const useful = Object.keys(PRESETS).filter(
    (name) => PRESETS[name] > stream.window && PRESETS[name] < (stream.retention ?? Infinity),
  );
  show(
    byId("presets"),
    ["", ...useful].map((since) => {
      const link = linkWith({ since, until: "", ...NOTHING_CHOSEN });
      return chip(`since:${since}`, since || "All time", link, view.since === since && !view.until);
    }),
  );
}

export function listenToControls() {
  byId("range").addEventListener("submit", (event) => {
    event.preventDefault();
    const [since, until] = ["since", "until"].map((id) => byId(id).value.trim());
    change({ since, until, ...NOTHING_CHOSEN });
  });
}
