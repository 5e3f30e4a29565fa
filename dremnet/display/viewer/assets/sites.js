// The run's warnings, its present fit, and the table of its sites.

import { byId, html, rounded, whole, write } from "./elements.js";

const MOST_SITES = 200;
let shown = "";
let shownFit = "";

function duration(seconds) {
  if (seconds === null) return "–";
  if (seconds < 1) return `${rounded(1000 * seconds, 2)} ms`;
  if (seconds < 120) return `${rounded(seconds, seconds < 100 ? 2 : 3)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

// The coordinator notes new rows once a second, so finer figures would mean nothing.
const ago = (seconds) => (seconds === null ? "–" : seconds < 2 ? "just now" : `${duration(Math.round(seconds))} ago`);

function trouble(site) {
  if (!site.up) return site.joined ? site.contact : "";
  if (site.straggler) return "straggler";
  if (site.bad_lines && !site.rows) return "only bad lines";
  if (site.disagrees) return "disagrees";
  return site.feed === "silent" ? "feed silent" : "";
}

function row(site, labels) {
  const state = trouble(site) || (!site.joined ? "not yet joined" : site.feed === "ended" ? "feed ended" : "up");
  const label = labels?.[site.node - 1];
  const counts = [site.rows, site.rows_waiting, site.rows_skipped, site.bad_lines].map(whole);
  const lastRow = site.last_row_time === null && site.feed ? "never" : ago(site.seconds_since_row);
  const doubts = Object.entries(site.doubts).map(([kind, rows]) => (rows ? `${kind} ${whole(rows)}` : kind));
  const cells = [state, ...counts, lastRow, duration(site.answer_seconds), doubts.join(", ") || "–"];
  return html(
    "tr",
    { class: trouble(site) ? "troubled" : "" },
    html("th", { scope: "row" }, label ? `${site.node} · ${label}` : String(site.node)),
    ...cells.map((text) => html("td", {}, text)),
  );
}

/** To the place of its standard error's third digit. */
function figure(value, error) {
  if (value === null) return "–";
  const power = (number) => Math.floor(Math.log10(Math.abs(number)));
  if (!error) return rounded(value, 6);
  const decimals = 2 - power(error);
  if (decimals >= 0 && decimals <= 8) return value.toFixed(decimals).replace("-", "−");
  return rounded(value, Math.min(Math.max(power(value) - power(error) + 3, 1), 12));
}

function showFit(fit) {
  byId("fit-card").hidden = !fit;
  if (!fit) return;
  write("fit-size", `of ${whole(fit.rows)} rows, in round ${whole(fit.round)}; RMSE ${figure(fit.rmse)}`);
  write("fit-without", fit.odd ? `without ${fit.odd.sites.join(", ")}` : "");
  const lines = fit.table.map(({ term, site, coefficient, standard_error: error, low, high }, i) => {
    const [value, spread] = [fit.odd?.coefficients[i], fit.odd?.standard_errors[i]];
    return [
      site ? `${term} at ${site}` : term,
      figure(coefficient, error),
      figure(error, error),
      low === null ? "–" : `${figure(low, error)} to ${figure(high, error)}`,
      fit.odd ? `${figure(value, spread)} ± ${figure(spread, spread)}` : "",
    ];
  });
  if (JSON.stringify(lines) === shownFit) return;
  shownFit = JSON.stringify(lines);
  const line = ([name, ...cells]) =>
    html("tr", {}, html("th", { scope: "row" }, name), ...cells.map((text) => html("td", {}, text)));
  byId("fit").replaceChildren(...lines.map(line));
}

export function showSites({ status, sites, warnings, fit }, labels) {
  showFit(fit);
  // The first warning of a split network names its parts. It stands among the faults, as a new
  // box would move the links from under the pointer that has just cut one.
  write("parts", status === "split" ? warnings.shift() : "");
  // Text that is replaced cannot be selected, and is read out again.
  if (JSON.stringify(warnings) !== shown) {
    shown = JSON.stringify(warnings);
    byId("warnings").replaceChildren(...warnings.map((text) => html("li", {}, text)));
  }
  byId("warnings").hidden = !warnings.length;
  // Synthetic sources have no rows, so the table is left out unless a site is slow.
  byId("sites-card").hidden = !sites.some((site) => site.feed || site.rows || site.straggler);
  const listed = sites.length > MOST_SITES ? sites.toSorted((a, b) => !trouble(a) - !trouble(b)) : sites;
  write("site-count", sites.length > MOST_SITES ? `${MOST_SITES} of ${whole(sites.length)}, troubled ones first` : "");
  byId("sites").replaceChildren(...listed.slice(0, MOST_SITES).map((site) => row(site, labels)));
}
