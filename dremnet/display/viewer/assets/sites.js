// The run's warnings, and the table of its sites.

import { byId, html, rounded, whole, write } from "./elements.js";

const MOST_SITES = 200;
let shown = "";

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
  if (!site.up) return site.joined ? "down" : "";
  if (site.straggler) return "straggler";
  if (site.bad_lines && !site.rows) return "only bad lines";
  return site.feed === "silent" ? "feed silent" : "";
}

function row(site, labels) {
  const state = trouble(site) || (!site.joined ? "not yet joined" : site.feed === "ended" ? "feed ended" : "up");
  const label = labels?.[site.node - 1];
  const counts = [site.rows, site.rows_waiting, site.rows_skipped, site.bad_lines].map(whole);
  const cells = [state, ...counts, ago(site.seconds_since_row), duration(site.answer_seconds)];
  return html(
    "tr",
    { class: trouble(site) ? "troubled" : "" },
    html("th", { scope: "row" }, label ? `${site.node} · ${label}` : String(site.node)),
    ...cells.map((text) => html("td", {}, text)),
  );
}

export function showSites({ sites, warnings }, labels) {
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
