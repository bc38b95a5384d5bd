// The table of chargers. It draws a page at a time, those that need attention first.

import { $, bar, clock, h, kw, kwh, number, progress, show } from "./common.js";

const PAGE = 30;
const TROUBLES = new Set(["unknown", "fault", "disobeying", "idle"]);

export const isShort = (charger) => charger.car?.promise.status === "short";
export const isAssumed = (car) => car.promise.status === "likely" && !(car.is_need_stated && car.is_departure_stated);
const needsAttention = (charger) => isShort(charger) || TROUBLES.has(charger.why);
const FILTERS = {
  All: () => true,
  "Plugged in": (charger) => charger.car,
  Attention: needsAttention,
};

let [state, links] = [null, new Map()];
let [filter, shown] = ["All", PAGE];

export function setChargers(newState, driverLinks) {
  [state, links] = [newState, driverLinks];
  draw();
}

function outlook(car) {
  const { promise } = car;
  const [tone, words] = {
    ready: ["good", "Ready"],
    "on-time": ["good", promise.ready_at ? `By ${clock(promise.ready_at, state.time)}` : "In time"],
    likely: ["", isAssumed(car) ? "On a guess" : "Likely"],
    short: ["warn", `${kwh(promise.shortfall_kwh)} short`],
    checking: ["", "Planning"],
    unknown: ["", "Unknown"],
  }[promise.status];
  return h("span", { class: `tag ${tone}` }, words);
}

function row(charger) {
  const { id, car } = charger;
  const [share, words] = car ? progress(car) : [];
  const name = links.has(id) ? h("a", { href: links.get(id), target: "_blank", title: "Open its driver's page" }, id) : id;
  return h("tr", { "data-key": id, class: car ? "" : "empty" },
    h("th", { scope: "row" }, name, h("small", {}, charger.circuit)),
    h("td", { class: "power" }, (car ? charger.power_kw !== null : charger.power_kw) ? kw(charger.power_kw) : ""),
    h("td", { class: `reason ${TROUBLES.has(charger.why) ? "bad" : ""}` },
      car && state.mode === "dry-run" ? `Would set ${kw(charger.setpoint_kw)}. ${charger.reason}` : charger.reason),
    h("td", { class: "progress" }, car && [bar(share, isShort(charger) ? "warn" : "cars"), h("small", {}, words)]),
    h("td", { class: "leaves" }, car && [clock(car.departure, state.time), !car.is_departure_stated && h("small", {}, "assumed")]),
    h("td", { class: "outlook" }, car && outlook(car)));
}

function draw() {
  if (!state) return;
  const wanted = $("search").value.trim().toLowerCase();
  const rank = (charger) => (needsAttention(charger) ? 0 : charger.car ? 1 : 2);
  const found = state.chargers
    .filter(FILTERS[filter])
    .filter((charger) => `${charger.id}\n${charger.circuit ?? ""}\n${charger.reason}`.toLowerCase().includes(wanted))
    .sort((one, other) => rank(one) - rank(other));
  show($("filters"), Object.entries(FILTERS).map(([name, test]) =>
    h("button", { type: "button", value: name, "aria-pressed": String(name === filter) },
      name, " ", h("small", {}, number(state.chargers.filter(test).length)))));
  show($("charger-rows"), found.slice(0, shown).map(row));
  $("no-chargers").hidden = found.length > 0;
  $("more").hidden = found.length <= shown;
  show($("more"), `Show more (${number(found.length - shown)} left)`);
}

$("filters").addEventListener("click", (event) => {
  [filter, shown] = [event.target.closest("button")?.value ?? filter, PAGE];
  draw();
});
$("search").addEventListener("input", draw);
$("more").addEventListener("click", () => {
  shown *= 3;
  draw();
});
