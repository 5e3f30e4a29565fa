// An axis has `ticks`, as pairs of value and label, and maps values to shares between 0 and 1.

import { power, rounded, whole } from "./elements.js";

const multiples = (step, low, high) => {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
};

function neatStep(span, most) {
  const unit = 10 ** Math.floor(Math.log10(span / most));
  return unit * [1, 2, 5, 10].find((factor) => factor * unit * most >= span * 0.999);
}

const extent = (values, fallback) =>
  values.length ? [Math.min(...values), Math.max(...values)] : fallback;

export function linearAxis(values, most) {
  let [low, high] = extent(values.filter((value) => value !== null && Math.abs(value) < 1e300), [0, 1]);
  const margin = Math.max(0.06 * (high - low), 1e-4 * Math.abs(high)) || 1;
  [low, high] = [low - margin, high + margin];
  return {
    share: (value) => (value - low) / (high - low),
    ticks: multiples(neatStep(high - low, most), low, high).map((tick) => [tick, rounded(tick, 6)]),
  };
}

export function logAxis(values, most) {
  const [least, greatest] = extent(values.filter((value) => value > 0).map(Math.log10), [-1, 0]);
  const low = Math.floor(least);
  const high = Math.max(Math.ceil(greatest), low + 1);
  const step = Math.ceil((high - low) / most);
  return {
    share: (value) => (value > 0 ? (Math.log10(value) - low) / (high - low) : NaN),
    ticks: multiples(step, low, high).map((exponent) => [10 ** exponent, power(exponent)]),
  };
}

/** It can also tell the round at a share, and its ticks stand at shares. */
export function roundAxis(first, last, logarithmic, most) {
  const span = Math.max(last - first, 1);
  if (!logarithmic || first) {
    return {
      name: "round",
      share: (k) => (k - first) / span,
      round: (share) => first + share * span,
      ticks: multiples(Math.max(1, neatStep(span, most)), first, first + span).map((k) => [(k - first) / span, whole(k)]),
    };
  }
  const powers = multiples(1, 0, Math.log10(span)).map((exponent) => [Math.log1p(10 ** exponent) / Math.log1p(span), power(exponent)]);
  return {
    name: "round",
    share: (k) => Math.log1p(k) / Math.log1p(span),
    round: (share) => Math.expm1(share * Math.log1p(span)),
    ticks: [[0, "0"], ...powers],
  };
}

/** As `roundAxis`, over the latest minutes. `seconds` has the time of each of `rounds`, up to 0. */
export function timeAxis(rounds, seconds, minutes, most) {
  const [unit, name] = minutes > 1 ? [60, "minutes"] : [1, "seconds"];
  const span = 60 * minutes;
  const ticks = multiples(neatStep(span / unit, most), 0, span / unit);
  return {
    name: `${name} before the latest round`,
    share: (k) => 1 + interpolate(k, rounds, seconds) / span,
    round: (share) => interpolate((share - 1) * span, seconds, rounds),
    ticks: ticks.map((ago) => [1 - (ago * unit) / span, whole(ago)]),
  };
}

/** Linear between the points, and beyond them. */
function interpolate(at, from, to) {
  const next = from.findIndex((value) => value >= at);
  const i = next < 0 ? from.length - 1 : Math.max(next, 1);
  const slope = (to[i] - to[i - 1]) / (from[i] - from[i - 1]);
  return Number.isFinite(slope) ? to[i] + slope * (at - from[i]) : (to[i] ?? to[0]);
}
