// Joins the parts: asks for the streams, for the token if need be, and then for the chosen view.

import { ask, hasToken, setToken } from "./api.js";
import { findKeys, listenToControls, showControls } from "./controls.js";
import { clearDetail, drawDetail, loadDetail } from "./detail.js";
import { byId, html, show } from "./dom.js";
import { duration, moment, text } from "./format.js";
import { poller } from "./poll.js";
import { noteCounts, revealChosenStream, showStreams } from "./streams.js";
import { currentView, linkTo } from "./view.js";

let streams = [];
let opened = false;

const chosenStream = () => streams.find(({ name }) => name === currentView().stream);
const live = () => byId("live").checked && byId("login").hidden;
const ifChosen = (task) => async (signal) => chosenStream() && task(signal);

const refreshStreams = poller(loadStreams, live);
const refreshKeys = poller(ifChosen(findKeys), live);
const refreshDetail = poller(
  ifChosen((signal) => loadDetail(chosenStream(), currentView(), signal)),
  live,
);

async function loadStreams(signal) {
  const { data, status, error } = await ask("streams", {}, signal);
  byId("starting").hidden = true;
  const problem = error && status !== 401;
  show(byId("problem"), problem ? html("p", { class: "notice" }, `Not up to date: ${error}`) : null);
  byId("app").classList.toggle("stale", !data);
  if (status === 401) askForToken();
  if (!data) return;
  streams = data.streams;
  noteCounts(streams);
  byId("updated").textContent = `Updated ${moment(Date.now())}`;
  byId("login").hidden = true;
  byId("app").hidden = false;
  if (opened) showStreams(streams, currentView().stream);
  else openView();
}

function askForToken() {
  byId("refused").textContent = hasToken() ? "The worker refused that token." : "";
  setToken(null);
  opened = false;
  byId("app").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

function openView() {
  opened = true;
  if (!currentView().stream) {
    history.replaceState(null, "", linkTo({ ...currentView(), stream: streams[0].name }));
  }
  const view = currentView();
  const stream = chosenStream();
  document.title = `${text(view.stream)} · sketchpipe`;
  byId("name").textContent = text(view.stream);
  byId("settings").textContent = stream ? describe(stream) : "";
  byId("controls").hidden = !stream;
  // A link may give a range to a stream without windows, and there must be a way to clear it.
  byId("time").hidden = !(stream?.window || view.since || view.until);
  showStreams(streams, view.stream);
  revealChosenStream();
  showControls(view);
  clearDetail(stream);
  refreshKeys();
  refreshDetail();
}

function describe({ algorithm, settings, window, retention }) {
  return [
    algorithm,
    `size ${settings.size}`,
    settings.center && "centred",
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
  if (live()) for (const refresh of [refreshStreams, refreshKeys, refreshDetail]) refresh();
});
addEventListener("hashchange", () => opened && openView());
addEventListener("resize", drawDetail);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawDetail);
listenToControls(refreshKeys);
refreshStreams();
