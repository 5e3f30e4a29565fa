// One round's graph: sensors coloured by error, and an arrow for each message.

import { addTargets } from "./control.js";
import { byId, lineKey, power, rounded, set, showLegend, svg, whole, write } from "./elements.js";

// Viridis, from light for near to dark for far.
const SCALE = [[253, 231, 37], [94, 201, 98], [33, 145, 140], [59, 82, 139], [90, 24, 112]];
const FATES = { down: "", delivered: "message", delayed: "delayed", lost: "cut or lost" };
const STATES = { up: "up", down: "down", unheard: "out of touch", absent: "not yet joined", false: "lies or misreads", asleep: "asleep" };
const PART_COLOURS = ["#0072b2", "#cc79a7", "#009e73", "#e69f00", "#56b4e9", "#999933"];
const MOST_SPOKES = 30;
const LARGEST_RADIUS = 17;
const LEAST_RADIUS_FOR_IDS = 7.5;

const layers = { ground: svg("g"), links: svg("g"), targets: svg("g"), sensors: svg("g") };
let sensorsMadeFor = "";

export function drawNetwork(course, frame) {
  const picture = byId("network");
  const { width, height } = picture.getBoundingClientRect();
  const { size, spacing, real, mobile, targets, links: ever } = course.map;
  const room = (margin) =>
    Math.max(1, Math.min((width - 2 * margin) / size[0], (height - 2 * margin) / size[1], 2000));
  const radius = Math.max(1.6, Math.min(LARGEST_RADIUS, 0.34 * spacing * room(12)));
  const unit = room(radius + 8);
  const place = ([x, y]) => [width / 2 + (x - size[0] / 2) * unit, height / 2 - (y - size[1] / 2) * unit];
  const places = frame.places.map(place);
  const [x, y] = place([0, size[1]]);
  const isLatest = frame.round >= course.latest;

  if (!picture.firstChild) picture.append(...Object.values(layers));
  layers.ground.replaceChildren(
    real ? svg("rect", { class: "area", x, y, width: size[0] * unit, height: size[1] * unit }) : "",
    svg("path", { class: "line idle", d: ever.map(([from, to]) => `M${places[from]}L${places[to]}`).join("") }),
    ...(isLatest && course.status === "split" ? course.parts : []).map((part, i) => halo(part, i, places, radius)),
    course.coordinated ? coordinator(course, frame, isLatest, places, radius, [width / 2, height / 2]) : "",
    ...frame.rates.map((link) => rateBar(link, places, radius)),
    ...targets.map((target) => triangle(...place(target))),
  );
  const fates = Object.keys(FATES).filter((fate) => frame.links[fate]?.length);
  const drawn = fates.reduce((sum, fate) => sum + frame.links[fate].length, 0);
  layers.links.replaceChildren(...fates.map((fate) => arrows(fate, frame.links[fate], places, radius, drawn / places.length)));
  drawSensors(course, frame, places, radius);
  addTargets(layers.targets, [...layers.sensors.children], [...ever, ...Object.values(frame.links).flat()], places, radius);

  const links = `${whole(frame.link_count ?? 0)} link${frame.link_count === 1 ? "" : "s"}`;
  const measured = frame.rates.length ? `, measured to deliver ${percent(frame.mean_rate)}` : "";
  const counted = `${drawn < frame.link_count ? `${whole(drawn)} of ` : ""}${links} in round ${whole(frame.round)}${measured}`;
  write("link-count", frame.link_count === null ? "The links are not drawn, as the topology's plug-in is not loaded. Name it with --plugin." : counted);
  write("distance", course.distance);
  write("nearest", power(course.curves.decades[0]));
  write("farthest", power(course.curves.decades[1]));
  byId("colours").style.background = `linear-gradient(to right, ${SCALE.map((rgb) => `rgb(${rgb})`)})`;
  const keys = [
    ...["delivered", "lost", ...fates.filter((fate) => fate === "delayed")].map((fate) => [FATES[fate], lineKey({ class: `line ${fate}` })]),
    ["sensor down", svg("circle", { class: "key-down", cx: 9, cy: 6, r: 4.5, "stroke-width": 1.8 })],
    frame.unheard.length > 0 && [STATES.unheard, svg("circle", { class: "key-unheard", cx: 9, cy: 6, r: 4.5 })],
    frame.absent.length > 0 && [STATES.absent, svg("circle", { class: "key-absent", cx: 9, cy: 6, r: 4.5 })],
    frame.false.length > 0 && [STATES.false, svg("circle", { class: "key-false", cx: 9, cy: 6, r: 4.5 })],
    ever.length > 0 && ["other rounds", lineKey({ class: "line idle" })],
    frame.rates.length > 0 && ["delivery rate, by width", lineKey({ class: "line rate" })],
    mobile > 0 && ["mobile", svg("rect", { class: "heads delivered", x: 4, y: 1, width: 10, height: 10, rx: 2 })],
    targets.length > 0 && ["target", triangle(9, 7)],
  ];
  showLegend("network-legend", keys.filter(Boolean));
}

const triangle = (x, y) => svg("path", { class: "target", d: `M${x} ${y - 6}l5.5 10h-11z` });

/** A patch of one colour behind all sensors of a part. */
function halo(part, index, places, radius) {
  const d = part.map((id) => `M${places[id - 1]}h0`).join("");
  return svg("path", { class: "part", d, stroke: PART_COLOURS[index % PART_COLOURS.length], "stroke-width": 2.6 * radius + 5 });
}

/** It stands in the middle if there is room, with a spoke to each sensor that it hears. */
function coordinator(course, frame, isLatest, places, radius, [x, y]) {
  const wasAway = course.away.some(([first, last]) => first <= frame.round && frame.round <= last);
  const isAway = isLatest ? ["silent", "interrupted", "failed"].includes(course.status) : wasAway;
  const hasRoom = !course.map.real && places.every(([a, b]) => Math.abs(a - x) > 60 + radius || Math.abs(b - y) > 16 + radius);
  const at = hasRoom ? [x, y] : [56, 12];
  const unheard = new Set([...frame.down, ...frame.absent, ...frame.unheard]);
  const heard = isAway || !hasRoom || places.length > MOST_SPOKES ? [] : places.filter((_, i) => !unheard.has(i + 1));
  const width = isAway ? 110 : 80;
  return svg(
    "g",
    { id: "coordinator", class: isAway ? "is-away" : "" },
    svg("path", { class: "line spoke", d: heard.map((place) => `M${at}L${place}`).join("") }),
    svg("rect", { x: at[0] - width / 2, y: at[1] - 11, width, height: 22, rx: 6 }),
    svg("text", { x: at[0], y: at[1] }, isAway ? "coordinator away" : "coordinator"),
  );
}

const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** A bar under a measured link's arrow, which is the wider the more the link delivers. */
function rateBar([sender, receiver, rate], places, radius) {
  const [[x, y], [toX, toY]] = [places[sender], places[receiver]];
  const aside = (0.24 * radius) / (Math.hypot(toX - x, toY - y) || 1);
  const d = `M${x - (toY - y) * aside} ${y + (toX - x) * aside}l${toX - x} ${toY - y}`;
  const title = svg("title", {}, `${sender + 1} → ${receiver + 1} delivers ${percent(rate)}`);
  const bar = svg("path", { class: "line rate", d }, title);
  bar.style.strokeWidth = 0.46 * radius * rate;
  return bar;
}

/** The two directions of a pair run side by side. All arrows of a fate share two paths. */
function arrows(fate, links, places, radius, degree) {
  const head = Math.min(8, 0.6 * radius + 1);
  const [shafts, heads] = [[], []];
  for (const [sender, receiver] of links) {
    const [[x, y], [toX, toY]] = [places[sender], places[receiver]];
    const length = Math.hypot(toX - x, toY - y);
    if (length <= 2 * radius) continue;
    const [u, v] = [(toX - x) / length, (toY - y) / length];
    const at = (along, aside = 0) => {
      const shift = aside + 0.24 * radius;
      return `${(x + u * along - v * shift).toFixed(1)} ${(y + v * along + u * shift).toFixed(1)}`;
    };
    const tip = length - 1.15 * radius;
    const hasHead = radius >= 4 && tip - head > radius && fate !== "down";
    shafts.push(`M${at(1.15 * radius)}L${at(hasHead ? tip - head : tip)}`);
    if (hasHead) heads.push(`M${at(tip)}L${at(tip - head, 0.4 * head)}L${at(tip - head, -0.4 * head)}Z`);
  }
  const shaft = svg("path", { class: `line ${fate}`, d: shafts.join("") });
  shaft.style.strokeWidth = Math.min(1.6, 0.35 + radius / 12) * (fate === "lost" ? 1.25 : 1);
  const group = svg("g", {}, shaft, svg("path", { class: `heads ${fate}`, d: heads.join("") }));
  return set(group, { id: `links-${fate}`, opacity: fate === "delivered" ? Math.max(0.3, Math.min(1, 5 / degree)) : 1 });
}

/** The elements last from round to round, so that a tooltip stays open. */
function drawSensors(course, frame, places, radius) {
  const madeFor = `${course.serial} ${course.sensors} ${radius}`;
  if (madeFor !== sensorsMadeFor) {
    sensorsMadeFor = madeFor;
    layers.sensors.replaceChildren(...places.map((_, i) => sensor(i + 1, radius, i < course.map.mobile)));
  }
  const [low, high] = course.curves.decades;
  const states = ["down", "absent", "unheard", "asleep", "false"].map((state) => [state, new Set(frame[state])]);
  [...layers.sensors.children].forEach((element, i) => {
    const distance = frame.distances[i];
    const share = distance === null ? 1 : Math.min(1, Math.max(0, (Math.log10(distance) - low) / (high - low)));
    const state = states.find(([, ids]) => ids.has(i + 1))?.[0] ?? "up";
    set(element, {
      class: `sensor ${state}${share < 0.4 ? " pale" : ""}`,
      transform: `translate(${places[i]})`,
      fill: colour(share),
    });
    const more = course.parameters.length > frame.estimates[i].length ? ["…"] : [];
    element.firstChild.textContent = [
      `Sensor ${i + 1}${course.labels ? ` (${course.labels[i]})` : ""}: ${STATES[state]}`,
      ...(distance === null && ["down", "absent"].includes(state) ? [] : [`${course.distance}: ${rounded(distance)}`]),
      ...frame.estimates[i].map((value, j) => `${course.parameters[j]} = ${rounded(value, 6)}`),
      ...more,
    ].join("\n");
  });
}

function sensor(id, radius, isMobile) {
  const side = radius * (isMobile ? 1.8 : 2);
  const body = svg("rect", {
    class: "body", x: -side / 2, y: -side / 2, width: side, height: side,
    rx: isMobile ? side / 5 : radius, "stroke-width": Math.min(2.2, radius / 6),
  });
  const arm = Math.max(radius, 4);
  let mark = svg("path", {
    class: "cross", "stroke-width": 2, d: `M${-arm} ${-arm}L${arm} ${arm}M${arm} ${-arm}L${-arm} ${arm}`,
  });
  if (radius >= LEAST_RADIUS_FOR_IDS) {
    mark = svg("text", {}, String(id));
    mark.style.fontSize = `${Math.min(14, radius * (id > 99 ? 0.85 : 1.1))}px`;
  }
  return svg("g", { id: `sensor-${id}` }, svg("title"), body, mark);
}

function colour(share) {
  const position = share * (SCALE.length - 1);
  const i = Math.min(Math.floor(position), SCALE.length - 2);
  return `rgb(${SCALE[i].map((from, c) => Math.round(from + (SCALE[i + 1][c] - from) * (position - i)))})`;
}
