// What the two charts show of a run's course.

// Okabe and Ito's colours, then some of Paul Tol's. All suit colour-blind readers.
const COLOURS = [
  "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9",
  "#999933", "#882255", "#888888", "#6a5acd", "#44aa99", "#ddcc77",
];

const ROUNDING = 1e-16;

/** A log axis has no place for exact agreement, so that is drawn at the size of rounding. */
function visibleSpread(spread) {
  const first = spread.findIndex((value) => value > 0); // until then, nobody may have moved
  return spread.map((value, i) => (value === 0 && i > first ? ROUNDING : value));
}

export function errorSeries({ theta, curves: { rounds, errors, bound } }) {
  if (!theta) return [{ rounds, values: visibleSpread(errors[0]), style: "blue", label: "widest relative spread" }];
  const [mse, low, high, , v2] = errors;
  // Sensors that agree to rounding would stretch the axis over thirty decades.
  const disagreement = v2.map((value, i) => (value > 1e-12 * mse[i] ? value : null));
  return [
    high.some((value, i) => value !== low[i]) && { rounds, values: low, upper: high, style: "blue", label: "95% band" },
    { rounds, values: disagreement, style: "amber", label: "disagreement" },
    { rounds, values: mse, style: "blue", label: "MSE" },
    bound.values.some(Boolean) && { ...bound, style: "reference" },
  ].filter(Boolean);
}

export function estimateSeries({ theta, curves: { rounds, estimates, banded, truths } }) {
  const [least, lower, median, upper, greatest] = estimates;
  const series = banded
    ? [
        { rounds, values: least, upper: greatest, style: "blue", label: "all sensors" },
        { rounds, values: lower, upper, style: "blue inner", label: "middle half" },
        { rounds, values: median, style: "blue", label: "median" },
      ]
    : estimates.map((values, i) => ({ rounds, values, colour: COLOURS[i], label: `${i ? "" : "sensor "}${i + 1}` }));
  if (!theta) return series;
  return [...series, ...truths.map((values, i) => ({ rounds, values, style: "reference", label: i ? "" : "truth" }))];
}
