// Asks the server for the run's course and for one round of it, and keeps the page in step.

import { roundAxis, timeAxis } from "./axes.js";
import { drawChart } from "./chart.js";
import { showFaults } from "./control.js";
import { byId, html, rounded, whole, write } from "./elements.js";
import { drawNetwork } from "./network.js";
import { drawPlane } from "./plane.js";
import { errorSeries, estimateSeries } from "./series.js";
import { showSites } from "./sites.js";

const LIVE_MS = 250;
const IDLE_MS = 1000;
const PLAY_MS = 200;

let course = null;
let frame = null;
let chosen = roundInAddress(); // null follows the latest round
let player = null;
let fetchingFrame = false;
let frameIsStale = false;

function roundInAddress() {
  const found = location.hash.match(/^#round=(\d{1,10})$/);
  return found && Number(found[1]);
}

async function ask(path) {
  try {
    return await (await fetch(path + location.search)).json();
  } catch {
    return { status: "disconnected", notice: "dremnet view has stopped. Start it again, and open the address that it prints." };
  }
}

async function poll() {
  const answer = await ask(`course/${Math.max(byId("parameter").selectedIndex, 0)}/${byId("minutes").value}`);
  const status = answer.diverged ? "diverged" : answer.status;
  const wasAway = byId("status").className === "disconnected";
  write("status", status);
  write("notice", answer.notice ?? "");
  byId("status").className = status;
  byId("notice").hidden = !answer.notice;
  // This changes with the clock, which is no reason to draw the charts again.
  if (answer.status !== "disconnected") showSites(answer.health ?? { sites: [], warnings: [] }, answer.labels);
  Object.assign(answer, { parts: answer.health?.parts, failures: answer.health?.failures });
  delete answer.health;
  if (answer.notice) {
    if (answer.status !== "disconnected") byId("figures").hidden = document.querySelector("main").hidden = true;
    course = answer.status === "disconnected" ? course : null;
    showFaults(null);
  } else if (JSON.stringify(answer) !== JSON.stringify(course) || answer.status === "starting" || !frame || wasAway) {
    if (course && answer.serial !== course.serial) chosen = frame = null;
    showLists(answer, course);
    course = answer;
    showFaults(course);
    await showRound();
  }
}

async function keepPolling() {
  try {
    if (!document.hidden || !course) await poll();
  } finally {
    setTimeout(keepPolling, ["running", "split", "starting"].includes(course?.status) ? LIVE_MS : IDLE_MS);
  }
}

/** One request at a time, however fast the slider moves. */
async function showRound() {
  frameIsStale = true;
  if (fetchingFrame) return;
  fetchingFrame = true;
  while (frameIsStale && course) {
    frameIsStale = false;
    const answer = await ask(`frame/${chosen === null ? course.latest : Math.min(chosen, course.last)}`);
    fetchingFrame = frameIsStale;
    frame = course && answer.serial === course.serial ? answer : null;
    draw();
  }
  fetchingFrame = false;
}

function choose(k) {
  chosen = k;
  if (k === null) pause();
  showRound();
}

function play() {
  const step = () => (chosen + course.every < course.last ? choose(chosen + course.every) : choose(null));
  choose(chosen === null || chosen >= course.last ? course.first : chosen);
  player = setInterval(() => course && step(), PLAY_MS);
  write("play", "Pause");
}

function pause() {
  clearInterval(player);
  player = null;
  write("play", "Play");
}

function showLists(now, before) {
  const changed = (key) => JSON.stringify(now[key]) !== JSON.stringify(before?.[key]);
  if (changed("parameters")) {
    byId("parameter").replaceChildren(...now.parameters.map((name) => html("option", {}, name)));
    byId("parameter").selectedIndex = now.parameter;
  }
  if (changed("news")) {
    const items = now.news.map(([round, kind, text]) => {
      const button = html("button", { type: "button" }, text);
      button.onclick = () => choose(round);
      return html("li", { class: kind }, button);
    });
    byId("news").replaceChildren(...items.reverse());
  }
}

function draw() {
  if (!course || !frame) return;
  byId("figures").hidden = document.querySelector("main").hidden = false;
  document.title = `${course.name} · dremnet`;
  for (const id of ["name", "outline", "folder"]) write(id, course[id]);
  const missing = new Set([...frame.down, ...frame.absent, ...frame.unheard]).size;
  write("round", whole(frame.round));
  write("total", course.total ? ` of ${whole(course.total)}` : "");
  write("error-name", course.theta ? "MSE" : "spread");
  const covered = course.unsound ? ` of the ${whole(course.sensors - course.unsound)} sound sensors` : "";
  write("error-title", course.theta ? `Mean squared error${covered}` : "Agreement");
  write("error", missing === course.sensors && frame.error === null ? "–" : rounded(frame.error));
  write("up", whole(course.sensors - missing));
  write("sensors", ` of ${whole(course.sensors)}`);
  write("delivered", whole(frame.delivered));
  write("sent", ` of ${whole(frame.sent)}`);
  byId("up").classList.toggle("short", frame.down.length + frame.unheard.length > 0);
  byId("latest").setAttribute("aria-pressed", chosen === null);
  // The last round need not be a multiple of the record's step.
  const end = Math.ceil(course.last / course.every) * course.every;
  Object.assign(byId("slider"), { min: course.first, max: end, step: course.every, value: chosen ?? end });
  byId("logarithmic").disabled = course.first > 0 || course.minutes > 0;
  byId("minutes").hidden = !course.coordinated && !course.minutes;

  const { latest: last, spans, away, minutes, seconds, curves: { rounds } } = course;
  const first = minutes ? rounds[0] : course.first;
  const makeAxis = (most) =>
    minutes ? timeAxis(rounds, seconds, minutes, most) : roundAxis(first, last, byId("logarithmic").checked, most);
  const view = { makeAxis, first, last, spans, away, cursor: frame.round, choose };
  drawChart("errors", "error-legend", errorSeries(course), { ...view, logValues: true });
  drawChart("estimates", "estimate-legend", estimateSeries(course), view);
  drawPlane(course, frame);
  drawNetwork(course, frame);
}

byId("slider").oninput = ({ target }) => choose(target.valueAsNumber >= course.last ? null : target.valueAsNumber);
byId("latest").onclick = () => choose(null);
byId("play").onclick = () => (player ? pause() : play());
byId("logarithmic").onchange = draw;
byId("parameter").onchange = byId("minutes").onchange = poll;
window.onhashchange = () => choose(roundInAddress());
const sizes = new ResizeObserver(() => requestAnimationFrame(draw));
for (const canvas of document.querySelectorAll(".canvas")) sizes.observe(canvas);
keepPolling();
