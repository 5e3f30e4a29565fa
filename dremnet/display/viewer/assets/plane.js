// A moving target in the plane: its latest path, and where each sensor believes it is.

import { linearAxis } from "./axes.js";
import { byId, lineKey, showLegend, svg } from "./elements.js";

const MARGIN = { left: 52, right: 26, top: 8, bottom: 34 };

export function drawPlane({ parameters }, { plane, down, absent }) {
  byId("plane-card").hidden = !plane;
  if (!plane) return;
  const { width, height } = byId("plane").getBoundingClientRect();
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  if (right <= left || bottom <= top) return;
  const sensors = plane.estimates
    .map((point, i) => ({ point, id: i + 1, isUp: !down.includes(i + 1) }))
    .filter(({ point, id }) => !point.includes(null) && !absent.includes(id));
  // A sensor that is down keeps an old estimate, which must not drag the view along.
  const shown = [...plane.path, ...sensors.filter(({ isUp }) => isUp).map(({ point }) => point)];
  const [across, up] = equalAxes(shown, [right - left, bottom - top]);
  const x = (value) => left + across.share(value) * (right - left);
  const y = (value) => bottom - up.share(value) * (bottom - top);
  const at = ([a, b]) => ({ cx: x(a), cy: y(b) });
  const text = (atX, atY, anchor, label, more) => svg("text", { x: atX, y: atY, "text-anchor": anchor, ...more }, label);
  const plot = { x: left, y: top, width: right - left, height: bottom - top };
  const [xName, yName] = plane.entries.map((entry) => parameters[entry]);

  byId("plane").replaceChildren(
    ...up.ticks.flatMap(([value, label]) => [
      svg("path", { class: "grid", d: `M${left} ${y(value)}H${right}` }),
      text(left - 7, y(value) + 4, "end", label),
    ]),
    ...across.ticks.flatMap(([value, label]) => [
      svg("path", { class: "grid", d: `M${x(value)} ${top}V${bottom}` }),
      text(x(value), bottom + 16, "middle", label),
    ]),
    text((left + right) / 2, height - 3, "middle", xName),
    text(-(top + bottom) / 2, 12, "middle", yName, { transform: "rotate(-90)" }),
    svg(
      "svg",
      { ...plot, viewBox: Object.values(plot).join(" ") },
      svg("path", { class: "line reference", d: `M${plane.path.map(([a, b]) => `${x(a)} ${y(b)}`).join("L")}` }),
      ...sensors.map(({ point, id, isUp }) =>
        svg("circle", { ...at(point), r: 3.5, class: isUp ? "believed" : "believed stale" }, svg("title", {}, `sensor ${id}`)),
      ),
      svg("circle", { ...at(plane.path.at(-1)), r: 7, class: "true-place" }),
    ),
  );
  showLegend("plane-legend", [
    ["target", svg("circle", { cx: 9, cy: 6, r: 5, class: "true-place" })],
    ["its path", lineKey({ class: "line reference" })],
    ["estimates", svg("circle", { cx: 9, cy: 6, r: 3.5, class: "believed" })],
  ]);
}

/** Two axes that hold all points, on which a unit is equally long. */
function equalAxes(points, pixels) {
  const ranges = [0, 1].map((j) => points.map((point) => point[j])).map((values) => [Math.min(...values), Math.max(...values)]);
  const unit = Math.max(...ranges.map(([low, high], j) => (high - low) / pixels[j])) || 0.01;
  return ranges.map(([low, high], j) => {
    const [middle, half] = [(low + high) / 2, 0.52 * unit * pixels[j]];
    return linearAxis([middle - half, middle + half], Math.max(3, pixels[j] / 60));
  });
}
