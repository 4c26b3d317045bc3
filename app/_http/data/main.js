// Joins the parts: asks for the streams, for the token if need be, and then for the chosen view.

import { ask, hasToken, setToken } from "./api.js";
import { listenToTimeline } from "./brush.js";
import { listenToControls, showControls } from "./controls.js";
import { chosenKeys, showDetail } from "./detail.js";
import { byId, html, show } from "./dom.js";
import { clock, duration, text } from "./format.js";
import { aimInquiry, inquire } from "./inquiry.js";
import { listenToKeys, showKeys } from "./keys.js";
import { poller } from "./poll.js";
import { aimRanking, loadChanges, loadVolumes } from "./ranking.js";
import { noteCounts, revealChosenStream, showStreams } from "./streams.js";
import { currentView, linkWith } from "./view.js";

let streams = [];
// The view that the questions are about. The address changes a moment before it does.
let view = null;

const chosenStream = () => view && streams.find(({ name }) => name === view.stream);
const live = () => byId("live").checked && byId("login").hidden;
// While the list of streams cannot be had, nothing else could be.
const reachable = () => live() && !byId("app").classList.contains("stale");
const ifChosen = (task) => async (signal) =>
  chosenStream() && task(chosenStream(), view, signal, draw);

const refreshStreams = poller(loadStreams, live);
const refreshChanges = poller(ifChosen(loadChanges), reachable);
const refreshVolumes = poller(ifChosen(loadVolumes), reachable);
const refreshDetail = poller(ifChosen(inquire), reachable);

function draw() {
  const stream = chosenStream();
  if (!stream) return;
  showKeys(stream, view);
  showDetail(stream, view);
}

async function loadStreams(signal) {
  const { data, status, error } = await ask("streams", {}, signal);
  byId("starting").hidden = true;
  const problem = error && status !== 401;
  show(
    byId("problem"),
    problem ? html("p", { class: "notice" }, `Not up to date: ${error}`) : null,
  );
  byId("app").classList.toggle("stale", !data);
  if (status === 401) askForToken();
  if (!data) return;
  streams = data.streams;
  noteCounts(streams);
  byId("updated").textContent = `Updated ${clock(Date.now())}`;
  byId("login").hidden = true;
  byId("app").hidden = false;
  if (view) showStreams(streams, view.stream);
  else openView(true);
}

function askForToken() {
  byId("refused").textContent = hasToken() ? "The worker refused that token." : "";
  setToken(null);
  view = null;
  byId("app").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

function openView(first = false) {
  if (!currentView().stream) history.replaceState(null, "", linkWith({ stream: streams[0].name }));
  view = currentView();
  const stream = chosenStream();
  document.title = `${text(view.stream)} · sketchpipe`;
  byId("unknown").hidden = Boolean(stream);
  byId("ranking").hidden = byId("main").hidden = !stream;
  showStreams(streams, view.stream);
  revealChosenStream();
  if (!stream) return;
  byId("name").textContent = chosenKeys(view);
  byId("settings").textContent = describe(stream);
  if (byId("find").value !== view.find) byId("find").value = view.find;
  showControls(stream, view);
  // A slow answer that is still wanted is left to finish.
  const anew = aimRanking(stream, view);
  if (anew.changes || first) refreshChanges();
  if (anew.volumes || first) refreshVolumes();
  if (aimInquiry(stream, view) || first) refreshDetail();
  draw();
}

function describe({ name, algorithm, settings, window, retention }) {
  return [
    name,
    settings.protocol ? `tracked by ${settings.protocol}, ε = ${settings.epsilon}` : algorithm,
    !settings.protocol && algorithm !== "covariance" && `size ${settings.size}`,
    settings.standardize ? "standardized" : settings.center && "centred",
    window && `${duration(window)} windows`,
    retention && `kept for ${duration(retention)}`,
  ]
    .filter(Boolean)
    .join(" · ");
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  refreshStreams();
});
byId("live").addEventListener("change", () => {
  if (!live()) return;
  for (const refresh of [refreshStreams, refreshChanges, refreshVolumes, refreshDetail]) refresh();
});
addEventListener("hashchange", () => view && openView());
addEventListener("resize", draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
listenToControls();
listenToKeys(() => view && openView());
listenToTimeline();
refreshStreams();
