// Curves over rounds or time, with outages shaded and a cursor on the round that the graph shows.

import { linearAxis, logAxis } from "./axes.js";
import { bandKey, byId, lineKey, showLegend, svg } from "./elements.js";

const MARGIN = { left: 52, right: 26, top: 8, bottom: 34 };

/**
 * A series is a line with `values`, or a band with `values` and `upper`. It has `rounds`, a CSS
 * `style` or a `colour`, and a `label` if it belongs in the legend.
 */
export function drawChart(id, legend, series, { makeAxis, first, last, spans, away, cursor, logValues, choose }) {
  const chart = byId(id);
  const { width, height } = chart.getBoundingClientRect();
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  if (right <= left || bottom <= top) return;
  const across = makeAxis(Math.max(2, (right - left) / 80));
  const shown = series.flatMap(({ values, upper, rounds }) =>
    (upper && logValues ? upper : [...values, ...(upper ?? [])]).filter(
      (_, i) => first <= rounds[i % rounds.length] && rounds[i % rounds.length] <= last,
    ),
  );
  const up = (logValues ? logAxis : linearAxis)(shown, Math.max(3, (bottom - top) / 26));
  const x = (k) => left + across.share(k) * (right - left);
  const y = (value) => (value === null ? NaN : bottom - up.share(value) * (bottom - top));
  const text = (atX, atY, anchor, label) => svg("text", { x: atX, y: atY, "text-anchor": anchor }, label);
  const plot = { x: left, y: top, width: right - left, height: bottom - top };
  const [faulty, unwatched] = [spans, away].map((all) => all.filter(([, end]) => end >= first));
  const shade = (style, from, to) => svg("rect", { ...plot, class: `band ${style}`, x: x(from), width: Math.max(1, x(to) - x(from)) });

  chart.replaceChildren(
    ...up.ticks.flatMap(([value, label]) => [
      svg("path", { class: "grid", d: `M${left} ${y(value)}H${right}` }),
      text(left - 7, y(value) + 4, "end", label),
    ]),
    ...across.ticks.map(([share, label]) => text(left + share * plot.width, bottom + 16, "middle", label)),
    text((left + right) / 2, height - 3, "middle", across.name),
    svg(
      "svg",
      { ...plot, viewBox: Object.values(plot).join(" ") },
      ...faulty.map(([start, end]) => shade("outage", start - 1, end)),
      ...unwatched.map(([start, end]) => shade("away", start - 1, Math.max(start, end))),
      ...series.map((one) =>
        svg("path", { ...look(one), d: one.upper ? band(one, x, y, bottom) : line(one, x, y) }),
      ),
    ),
    svg("path", { class: "cursor", d: cursor < last ? `M${x(cursor)} ${top}V${bottom}` : "" }),
  );
  chart.onpointerdown = chart.onpointermove = (event) => {
    const share = (event.clientX - chart.getBoundingClientRect().left - left) / (right - left);
    if (event.buttons === 1) choose(Math.round(across.round(Math.min(Math.max(share, 0), 1))));
  };
  const keys = series.filter((one) => one.label).map((one) => [one.label, (one.upper ? bandKey : lineKey)(look(one))]);
  if (faulty.length) keys.push(["fault", bandKey({ class: "band outage" })]);
  if (unwatched.length) keys.push(["coordinator away", bandKey({ class: "band away" })]);
  showLegend(legend, keys);
}

function look({ upper, style = "", colour = "inherit" }) {
  return { class: `${upper ? "band" : "line"} ${style}`, color: colour };
}

function line({ rounds, values }, x, y) {
  let pen = "M";
  const steps = rounds.map((k, i) => {
    const height = y(values[i]);
    const step = Number.isFinite(height) ? `${pen}${x(k).toFixed(1)} ${height.toFixed(1)}` : "";
    pen = step ? "L" : "M";
    return step;
  });
  return steps.join("");
}

/** A band that is withheld in some rounds is drawn in pieces. */
function band({ rounds, values, upper }, x, y, floor) {
  const pieces = [[]];
  for (const i of rounds.keys()) {
    if (Number.isFinite(y(upper[i]))) pieces.at(-1).push(i);
    else pieces.push([]);
  }
  const corner = (i, value) => `${x(rounds[i])} ${Number.isFinite(y(value)) ? y(value) : floor}`;
  const outline = (known) => [...known.map((i) => corner(i, upper[i])), ...known.reverse().map((i) => corner(i, values[i]))];
  return pieces.map((known) => (known.length ? `M${outline(known).join("L")}Z` : "")).join("");
}
