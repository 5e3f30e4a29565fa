// Makes elements and writes numbers. Text only ever enters the page as text nodes.

const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

export const byId = (id) => document.getElementById(id);

export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function make(namespace, tag, attributes = {}, ...children) {
  const element = set(document.createElementNS(`http://www.w3.org/${namespace}`, tag), attributes);
  element.append(...children);
  return element;
}

export const svg = (...parts) => make("2000/svg", ...parts);
export const html = (...parts) => make("1999/xhtml", ...parts);

export function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** Each entry is a label and a shape that fits 18 by 12. */
export function showLegend(id, entries) {
  byId(id).replaceChildren(...entries.map(([label, key]) => html("li", {}, svg("svg", {}, key), label)));
}

export const lineKey = (attributes) => svg("path", { d: "M0 6H18", ...attributes });
export const bandKey = (attributes) => svg("rect", { width: 18, height: 12, ...attributes });

export const whole = (number) => number.toLocaleString("en");

export function power(exponent) {
  if (exponent >= -2 && exponent <= 3) return whole(10 ** exponent);
  return `10${String(exponent).replace("-", "⁻").replace(/\d/g, (digit) => SUPERSCRIPTS[digit])}`;
}

export function rounded(number, digits = 3) {
  if (number === null) return "overflow";
  const plain = number === 0 || (Math.abs(number) >= 1e-4 && Math.abs(number) < 1e6);
  const short = Number(number.toPrecision(digits));
  return (plain ? String(short) : short.toExponential().replace("+", "")).replaceAll("-", "−");
}
