// Asks the station for its status, and shows it.
import { Camera } from "./camera.js";
import { Chart } from "./chart.js";
import { $, PERIOD_MS, act, ask, duration, element, login, repeat } from "./common.js";

const LOST_S = 3; // without an answer, after which nothing on the page is current
const VERDICTS = { within: "Within limits", exceeded: "Limit exceeded", unknown: "Limits unknown", none: "No limits set" };

// To two digits of sigma.
function withSigma(value, sigma, unit) {
  const digits = Math.min(6, Math.max(0, 1 - Math.floor(Math.log10(sigma || 1e-3))));
  return `${value.toFixed(digits).replace("-", "−")} ± ${sigma.toFixed(digits)} ${unit}`;
}

function reading(row, value, silentS) {
  const stale = row.state !== "current" || silentS > LOST_S;
  const parts = [element("span", "name", row.name === "displacement" ? "" : row.name), element("span", "value", row.age_s === null ? "no value" : value())];
  if (stale && row.age_s !== null) {
    parts.push(element("span", "age", `${row.state === "lost" ? "lost: " : ""}${duration(row.age_s + silentS)} old`));
  }
  return [stale ? "reading stale" : "reading", parts];
}

function showChannels(silentS) {
  const rows = status.displacement, list = $("channels");
  $("trace").hidden = !rows.length;
  if (!rows.length) return list.replaceChildren(element("p", "note", "No estimate yet."));
  // The buttons are kept, since one that is replaced under a finger loses its tap.
  if (list.querySelectorAll("button").length !== rows.length) {
    chosen = 0;
    list.replaceChildren(...rows.map((_, k) => Object.assign(element("button", ""), { onpointerdown: () => choose(k), onclick: () => choose(k) })));
  }
  rows.forEach((row, k) => {
    const [className, parts] = reading(row, () => withSigma(1e3 * row.displacement_m, 1e3 * row.sigma_m, "mm"), silentS);
    Object.assign(list.children[k], { className }).replaceChildren(...parts);
    list.children[k].setAttribute("aria-pressed", k === chosen);
  });
  const row = rows[chosen];
  chart.draw(chosen, row.age_s === null ? null : row.time_s + row.age_s + silentS);
}

function choose(k) {
  chosen = k;
  show();
}

function showModes(silentS) {
  const rows = status.modes.map((row) => {
    const [className, parts] = reading(row, () => withSigma(row.frequency_hz, row.frequency_sigma_hz, "Hz"), silentS);
    const [factor, unit] = row.amplitude_unit.startsWith("m") ? [1e3, `m${row.amplitude_unit}`] : [1, row.amplitude_unit];
    if (row.age_s !== null) parts[0].append(element("div", "note", withSigma(factor * row.amplitude, factor * row.amplitude_sigma, unit)));
    return element("div", className, ...parts);
  });
  $("modes").replaceChildren(...(rows.length ? rows : [element("p", "note", "No mode found yet.")]));
}

function showHealth(lost) {
  const parts = [...status.parts].sort((a, b) => (b.level === "error") - (a.level === "error"));
  $("parts").replaceChildren(...parts.map((part) => {
    const level = lost ? "unknown" : part.level, rate = part.values.rate_hz;
    return element("li", level, element("b", "", level), element("span", "name", part.name),
      element("span", "rate", rate && !lost ? `${rate.toFixed(0)} Hz` : ""), element("span", "text", part.text));
  }));
  const { free_bytes: free, bag_bytes: bag, hours_left: hours } = status.disk;
  const size = (bytes) => (bytes < 1e9 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(1)} GB`);
  const recorded = status.parts.some((part) => part.name === "recorder: recording");
  $("disk").textContent = `Disk: ${free === null ? "unknown" : `${size(free)} free`}` +
    `${hours === null ? "" : `, enough for ${duration(3600 * hours)}`}. ` +
    (bag === null ? (recorded ? "" : "Not recording.") : `The bag holds ${size(bag)}.`);
}

function showBanner(silentS) {
  const { state, text } = status.limits, lost = silentS > LOST_S;
  const faults = status.parts.filter((part) => part.level === "error" && part.name !== "limits: filter");
  const reasons = state === "exceeded" || state === "unknown" ? [text.replace(/^unknown: /, "")] : [];
  if (faults.length) reasons.push(`fault in ${faults.map((part) => part.name).join(", ")}`);
  const ages = [...status.displacement, ...status.modes].filter((row) => row.state === "old").map((row) => row.age_s);
  if (state === "within" && ages.length) reasons.push(`as of ${duration(Math.max(...ages))} ago`);
  if (status.resting) reasons.push("taking the zero: keep the structure still");
  $("banner").className = lost ? "unknown" : faults.length && state !== "exceeded" ? "warning" : state;
  const verdict = lost ? "No contact: state unknown" : VERDICTS[state];
  if ($("verdict").textContent !== verdict) $("verdict").textContent = verdict;
  $("reason").textContent = lost ? `The station last answered ${duration(silentS)} ago: ${VERDICTS[state].toLowerCase()}.` : reasons.join("; ");
  $("station").textContent = document.title = status.station;
}

function show() {
  if (!status) return;
  const silentS = (Date.now() - heardMs) / 1e3; // this clock also runs while a phone sleeps
  for (const part of document.querySelectorAll("[data-shows]")) part.hidden = !status.shows.includes(part.dataset.shows);
  showBanner(silentS);
  showChannels(silentS);
  showModes(silentS);
  showHealth(silentS > LOST_S);
  const events = status.events.map((event) =>
    element("li", event.exceeded ? "error" : "ok", element("b", "", event.exceeded ? "exceeded" : "ended"), event.text));
  $("events").replaceChildren(...(events.length ? events : [element("li", "note", "None since the station started.")]));
}

async function update() {
  if (!$("login").hidden) return;
  try {
    const askedMs = Date.now();
    status = await ask("status.json");
    heardMs = askedMs;
  } catch (error) {
    if (error.status === 401) askForToken();
    else if (!status) $("reason").textContent = error.message;
    return;
  }
  document.querySelector("main").hidden = false;
  if (status.shows.includes("displacement")) chart.add(await ask(`trace.json?${chart.query()}`));
  show();
}

function askForToken() {
  status = null;
  document.querySelector("main").hidden = true;
  $("login").hidden = false;
  $("login-note").textContent = login.token ? "That token is wrong." : "";
  $("banner").className = "unknown";
  $("verdict").textContent = "Locked";
  $("reason").textContent = "";
}

function useToken(text) {
  login.token = text;
  $("login").hidden = true;
  try { localStorage.setItem("token", text); } catch { /* storage is off: ask again next time */ }
}

// A link may bring the token after its #, which a browser sends to no server.
function tokenFromLink() {
  const given = location.hash.match(/^#token=(.+)/);
  if (!given) return;
  history.replaceState(null, "", location.pathname);
  try { useToken(decodeURIComponent(given[1])); } catch { useToken(given[1]); }
}

let status = null, heardMs = 0, chosen = 0;
const chart = new Chart($("chart"));
try { login.token = localStorage.getItem("token") ?? ""; } catch { /* storage is off */ }
tokenFromLink();
addEventListener("hashchange", tokenFromLink);
$("login").onsubmit = (event) => {
  event.preventDefault();
  useToken($("token").value);
};
$("zero").onclick = () => {
  if (confirm("Measure from the structure's present state? Whatever it has moved until now will read as zero.")) {
    act($("zero"), $("zero-note"), "zero", {});
  }
};
const camera = new Camera();
repeat(update);
repeat(async () => status?.shows.includes("camera") && camera.update());
setInterval(() => Date.now() - heardMs > 2 * PERIOD_MS && show(), PERIOD_MS);
document.addEventListener("visibilitychange", show);
