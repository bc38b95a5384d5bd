// The dashboard: polls the API, and sends the operator's actions.

import { setChargers } from "./chargers.js";
import { setTimeline } from "./chart.js";
import { $, day, later, repeat, request, sentence, show } from "./common.js";
import { flows } from "./flows.js";
import * as panels from "./panels.js";
import { tagsDialog } from "./tags.js";

const STATE_MS = 2000;
const REPORTS_MS = 30_000;
const MODES = { "dry-run": "Dry run: nothing is written", simulated: "Simulated devices" };

let token = sessionStorage.getItem("token");
let access = null;
let state = null;
let reports = { history: null, month: null, alarms: [], at: -Infinity, siteTime: 0 };
let plan = null;
let afterSignIn = null;

const get = async (path) => (await request(path, { token })).json();

function setToken(value) {
  [token, access] = [value, null];
  if (value) sessionStorage.setItem("token", value);
  else sessionStorage.removeItem("token");
}

async function refresh() {
  try {
    if (!access) {
      const { role, driver_links: links } = await get("access");
      access = { role, links: new Map(Object.entries(links)) };
    }
    state = await get("state");
    draw();
    await refreshReports();
  } catch (error) {
    if (error.status === 401 || error.status === 403) return lock();
    document.body.classList.add("stale");
    show($("safety"), panels.unreachable(error.message));
    show($("trouble"), sentence(error.message), state && ` What you see is from ${state.time.slice(11, 19)}.`);
  }
}

function lock() {
  if (token) {
    // Reading may need no token at all.
    setToken(null);
    return refresh();
  }
  [$("main").hidden, $("actions").hidden] = [true, true];
  if (!$("sign-in").open) open("sign-in");
}

async function refreshReports() {
  // On a demo's fast clock, a quarter-hour passes long before the next poll.
  const isDue = Date.now() - reports.at > REPORTS_MS || Date.parse(state.time) - reports.siteTime > 600_000;
  if (state.planned_at !== (plan?.made_at ?? null)) plan = await get("plan");
  if (isDue) {
    [reports.at, reports.siteTime] = [Date.now(), Date.parse(state.time)];
    // Without its database the controller still runs, and its alarm says why these are missing.
    const names = ["history", "month", "alarms"];
    await Promise.allSettled(names.map(async (name) => (reports[name] = await get(name))));
  }
  setTimeline(state, reports.history, plan);
  show($("saving"), panels.saving(reports.month));
  show($("month"), reports.month && panels.monthTable(reports.month));
  show($("alarms"), panels.alarms(state, reports.alarms));
}

function draw() {
  document.title = `${state.alarms.length ? `(${state.alarms.length}) ` : ""}${state.name} · Wattyard`;
  document.body.classList.remove("stale");
  [$("main").hidden, $("actions").hidden] = [false, false];
  show($("trouble"));
  show($("name"), state.name);
  show($("credits"), state.credits.join(" "));
  show($("time"), `${day(state.time)}, ${state.time.slice(11, 16)}`);
  show($("mode"), MODES[state.mode]);
  show($("open-pause"), state.is_paused ? "Resume" : "Pause");
  show($("account"), token ? "Sign out" : "Sign in");
  show($("safety"), panels.safety(state));
  show($("readiness"), panels.readiness(state));
  show($("flows"), flows(state));
  show($("circuits"), panels.circuits(state));
  show($("limits"), panels.limits(state));
  show($("devices"), panels.devices(state));
  setChargers(state, access?.links ?? new Map());
}

function open(id) {
  show($(id).querySelector(".error"));
  $(id).showModal();
}

function asOperator(action) {
  if (access?.role === "operator") return action();
  afterSignIn = action;
  open("sign-in");
}

/** The dialog stays open, with the cause, where `job` fails. */
function onSubmit(id, job) {
  $(id).querySelector(".cancel").addEventListener("click", () => $(id).close());
  $(id).addEventListener("submit", async (event) => {
    event.preventDefault();
    const button = $(id).querySelector(".primary");
    button.disabled = true;
    try {
      const next = await job(Object.fromEntries(new FormData(event.target)));
      $(id).close();
      await refreshNow();
      next?.();
    } catch (error) {
      show($(id).querySelector(".error"), sentence(error.message));
    } finally {
      button.disabled = false;
    }
  });
}

const change = (method, path, body) => request(path, { token, method, body });
const changeNow = (method, path) => change(method, path).then(refreshNow, (error) => alert(sentence(error.message)));

onSubmit("sign-in", async (fields) => {
  const answer = await request("access", { token: fields.token.trim() }).catch((error) => {
    throw error.status === 401 || error.status === 403 ? new Error("that is not this site's token") : error;
  });
  if (afterSignIn && (await answer.json()).role !== "operator") throw new Error("that token only reads");
  setToken(fields.token.trim());
  $("sign-in").querySelector("form").reset();
  return afterSignIn;
});
$("sign-in").addEventListener("close", () => (afterSignIn = null));

onSubmit("limit", async ({ import_kw: importKw, export_kw: exportKw, start, end, source }) => {
  const size = (text) => (text === "" ? null : Number(text));
  await change("POST", "limits", { import_kw: size(importKw), export_kw: size(exportKw), start: start || null, end, source: source.trim() });
});

onSubmit("pause", async () => void (await change("POST", "pause")));

onSubmit("billing", async ({ from, to, file }) => {
  const response = await request(`${file}.csv?from=${from}&to=${later(`${to}T00:00:00`, 24)}`, { token, patienceMs: 300_000 });
  // Excel takes a file for UTF-8 only with this mark.
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", await response.blob()], { type: "text/csv" }));
  link.download = `${file.replace("/", "-")}-${from}-to-${to}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
});

$("open-limit").addEventListener("click", () => asOperator(() => {
  const form = $("limit").querySelector("form");
  form.reset();
  form.elements.end.value = later(state.time, 2);
  open("limit");
}));
$("open-pause").addEventListener("click", () => asOperator(() => (state.is_paused ? changeNow("POST", "resume") : open("pause"))));
const openTags = tagsDialog(change);
$("open-tags").addEventListener("click", () => asOperator(openTags));
$("open-billing").addEventListener("click", () => {
  const { from, to } = $("billing").querySelector("form").elements;
  [from.value, to.value] = [`${state.time.slice(0, 7)}-01`, state.time.slice(0, 10)];
  open("billing");
});
$("limits").addEventListener("click", (event) => {
  const id = event.target.closest("button")?.value;
  if (id) asOperator(() => changeNow("DELETE", `limits/${id}`));
});
$("account").addEventListener("click", () => {
  if (!token) return open("sign-in");
  setToken(null);
  refreshNow();
});

// A link can sign in. What follows the # is never sent, and is taken out of the address at once.
function takeTokenFromAddress() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!given) return;
  setToken(given);
  history.replaceState(null, "", location.pathname);
}
takeTokenFromAddress();
addEventListener("hashchange", takeTokenFromAddress);
const refreshNow = repeat(refresh, () => STATE_MS);
