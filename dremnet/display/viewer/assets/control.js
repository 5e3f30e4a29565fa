// The real failures, the faults in force and, under `view --control`, the means to add and heal those.

import { byId, html, set, svg, whole, write } from "./elements.js";

const MOST_CLICKABLE_LINKS = 600;

let course = null;
let listed = "";
const linkTargets = new Map(); // They outlast a round, so that one keeps the focus.

const isOn = () => Boolean(course?.control && course.live);
const faultsOf = (kind, fits) => course.faults.filter(({ keys }) => keys.kind === kind && fits(keys));
const crashesOf = (id) => faultsOf("crash", ({ node }) => node === id);
const cutsOf = (a, b) => faultsOf("cut", ({ links }) => links.some((link) => link.includes(a) && link.includes(b)));

/** Heals and adds in one step. The next poll shows the result. */
async function send({ heal = [], add = null }) {
  let answer;
  try {
    const response = await fetch(`faults${location.search}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ serial: course.serial, heal: heal.map(({ number }) => number), add }),
    });
    answer = await response.json();
  } catch {
    answer = { refusal: "dremnet view did not take the request." };
  }
  say(answer.refusal ?? answer.done, Boolean(answer.refusal));
  if (answer.faults) showFaults({ ...course, faults: answer.faults });
}

function say(text, isRefusal) {
  write("fault-answer", text);
  byId("fault-answer").classList.toggle("refusal", isRefusal);
}

const toggle = (faults, add) => send(faults.length ? { heal: faults } : { add });

export function showFaults(latest) {
  course = latest;
  byId("faults-card").hidden = !(isOn() || (course?.live && course.faults.length + course.failures.length));
  byId("controls").hidden = !isOn();
  byId("network").setAttribute("role", isOn() ? "group" : "img");
  byId("network").classList.toggle("controlled", isOn());
  const state = JSON.stringify([isOn(), course?.faults, course?.failures]);
  if (!course || state === listed) return;
  listed = state;
  byId("failures").replaceChildren(
    ...course.failures.map(({ text, round }) =>
      html("li", {}, html("span", {}, text), html("small", {}, `real, since round ${whole(round)}`)),
    ),
  );
  const hadFocus = byId("faults").contains(document.activeElement);
  byId("faults").replaceChildren(...course.faults.map(listItem));
  if (hadFocus) (byId("faults").querySelector("button") ?? byId("heal-all")).focus();
}

function listItem(fault) {
  const until = fault.last_round ? ` to ${whole(fault.last_round)}` : "";
  const button = html("button", { type: "button", "aria-label": `Heal fault ${fault.number}` }, "Heal");
  button.onclick = () => send({ heal: [fault] });
  const rounds = html("small", {}, `from round ${whole(fault.first_round)}${until}`);
  return html("li", {}, html("span", {}, `${fault.number}. ${fault.text}`), rounds, isOn() ? button : "");
}

/** Makes the drawn sensors and links into buttons. `links` are pairs of indices into `places`. */
export function addTargets(layer, sensors, links, places, radius) {
  const pairs = new Map();
  if (isOn()) {
    const cut = faultsOf("cut", () => true).flatMap(({ keys }) => keys.links);
    for (const pair of [...links.map(([a, b]) => [a + 1, b + 1]), ...cut]) {
      const [a, b] = [Math.min(...pair), Math.max(...pair)];
      pairs.set(`link-${a}-${b}`, [a, b]);
    }
  }
  if (pairs.size > MOST_CLICKABLE_LINKS) pairs.clear();
  for (const [id, { element, pair }] of linkTargets) {
    if (pairs.has(id)) continue;
    if (isOn() && element.matches(":hover, :focus") && pair[1] <= places.length) pairs.set(id, pair);
    else if (linkTargets.delete(id)) element.remove();
  }
  for (const [id, [a, b]] of pairs) {
    if (!linkTargets.has(id)) {
      const element = layer.appendChild(svg("path", { id }));
      onPress(element, () => toggle(cutsOf(a, b), { kind: "cut", links: [[a, b]] }));
      linkTargets.set(id, { element, pair: [a, b] });
    }
    const isCut = cutsOf(a, b).length > 0;
    const { element } = linkTargets.get(id);
    set(element, { class: `link-target${isCut ? " cut" : ""}`, d: strip(places[a - 1], places[b - 1], radius) });
    asButton(element, `${isCut ? "Heal" : "Cut"} the link between sensors ${a} and ${b}`);
  }
  const selected = group();
  sensors.forEach((element, i) => {
    const id = i + 1;
    element.classList.toggle("selected", isOn() && selected.includes(id));
    const action = isSelecting() ? "Select" : isOn() && crashesOf(id).length ? "Restart" : "Crash";
    asButton(element, `${action} sensor ${id}`);
    onPress(element, ({ shiftKey }) =>
      shiftKey || isSelecting() ? select(id, element) : toggle(crashesOf(id), { kind: "crash", node: id }),
    );
  });
}

function asButton(element, label) {
  if (isOn()) set(element, { role: "button", tabindex: 0, "aria-label": label });
  else for (const name of ["role", "tabindex", "aria-label"]) element.removeAttribute(name);
}

function onPress(element, act) {
  element.onclick = (event) => isOn() && act(event);
  element.onkeydown = (event) => {
    if (!isOn() || event.repeat || !["Enter", " "].includes(event.key)) return;
    event.preventDefault();
    act(event);
  };
}

/** A rectangle around the line between two points, wide enough to hit. */
function strip([x, y], [toX, toY], radius) {
  const scale = Math.max(4, 0.6 * radius) / (Math.hypot(toX - x, toY - y) || 1);
  const [u, v] = [(y - toY) * scale, (toX - x) * scale];
  return `M${x + u} ${y + v}L${toX + u} ${toY + v}L${toX - u} ${toY - v}L${x - u} ${y - v}Z`;
}

const isSelecting = () => byId("select").getAttribute("aria-pressed") === "true";
const group = () => (byId("group").value.match(/\d+/g) ?? []).map(Number);

function select(id, element) {
  const isIn = element.classList.toggle("selected", !group().includes(id));
  byId("group").value = (isIn ? [...group(), id] : group().filter((other) => other !== id)).join(", ");
}

function onSubmit(id, act) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    act();
  };
}

/** A value for all links takes the place of the one before, and 0 only heals. */
function setOnAllLinks(kind, key, value) {
  const heal = faultsOf(kind, ({ links }) => !links);
  if (value || heal.length) send({ heal, add: value ? { kind, [key]: value } : null });
}

onSubmit("partition-form", () => {
  if (!group().length) return say("First select the sensors that are to be cut off from the rest.", true);
  send({ add: { kind: "partition", groups: [group()] } });
  byId("group").value = "";
  byId("select").setAttribute("aria-pressed", false);
});
onSubmit("loss-form", () => setOnAllLinks("loss", "probability", byId("loss").valueAsNumber / 100));
onSubmit("latency-form", () => setOnAllLinks("latency", "seconds", byId("latency").valueAsNumber / 1000));
byId("select").onclick = () => byId("select").setAttribute("aria-pressed", !isSelecting());
byId("heal-all").onclick = () => send({ heal: course.faults });
