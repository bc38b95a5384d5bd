// The driver's page. The last part of its address is the key to one charger.

import { $, answer, bar, clock, h, kw, kwh, later, money, percent, progress, repeat, request, sentence, show } from "./common.js";

const token = location.pathname.split("/").pop();
const fields = $("form").elements;

let view = null;
let way = "energy";
let isEdited = false;
let saves = 0;
let hasEnded = false;

// The proof of being at the car, `{ sessionId, stayToken }`. It is stored, so that a second scan finds it.
let proof = null;
try {
  proof = JSON.parse(localStorage.getItem(`proof ${token}`));
} catch {
  // Without storage, the proof lasts as long as this page.
}
const stayToken = () => (proof?.sessionId === view.charger.car.session_id ? proof.stayToken : undefined);
const explain = (error) => sentence(error.message.replace(/^(\w+):/, (_, name) => name.replaceAll("_", " ")));

function promise({ car, reason, why }) {
  if (!car) {
    return why === "free" ? answer("", "Plug in your car", "This page will follow as soon as you do.") : answer("warn", "Out of order", `${reason}.`);
  }
  const { status, ready_at: readyAt, shortfall_kwh: shortfall } = car.promise;
  const leaves = clock(car.departure, view.time);
  const goal = car.target_soc_percent !== null ? percent(car.target_soc_percent) : kwh(car.energy_kwh ?? car.delivered_kwh + car.needed_kwh);
  if (status === "ready") return answer("good", "Your car is ready", why === "full" ? "It takes no more." : `It has reached ${goal}.`);
  if (why === "plugged-in") return answer("", "Plugged in", car.is_need_stated ? `You asked for ${goal} by ${leaves}. Give your battery level to see the plan.` : "Give your battery level to see the plan, or just say what you need.");
  if (status === "unknown") return answer("warn", "No promise just now", `${reason}.`);
  if (status === "short") {
    const part = Math.max(0, 1 - shortfall / car.needed_kwh);
    const reached = car.target_soc_percent !== null
      ? percent(car.soc_percent + part * (car.target_soc_percent - car.soc_percent))
      : kwh(Math.max(0, car.delivered_kwh - car.returned_kwh) + part * car.needed_kwh);
    return answer("warn", `At most ${reached} by ${leaves}`, `That is ${kwh(shortfall)} short of ${goal}. Stay longer to get more.`);
  }
  if (status === "checking") return answer("", "Making your plan…", `This charger can reach ${goal} by ${leaves}. We are checking that the site has the power.`);
  const isStated = car.is_departure_stated && car.is_need_stated;
  if (status === "likely" && isStated && car.charge_now) return answer("good", "Charging now", `The site is busy, but ${goal} by ${leaves} is likely.`);
  if (status === "likely") {
    return answer("", "Tell us what you need", `We are going by ${goal} and ${leaves}. Confirm or change that to make it a promise.`);
  }
  const early = readyAt && clock(readyAt, view.time) !== leaves;
  return answer("good", `${goal} by ${leaves}`, early ? `As planned now, it will be ready at ${clock(readyAt, view.time)}.` : "Your car will be ready in time.");
}

function details({ car, reason, power_kw: power, max_kw: most, plan }) {
  const [share, words] = progress(car);
  const cost = money(car.price - car.compensation, view.terms.currency);
  const column = (value) => h("span", { class: value < 0 ? "battery" : "cars", style: `height: ${Math.min(100, (100 * Math.abs(value)) / most).toFixed(0)}%` });
  const hasPlan = plan?.power_kw.length > 1 && plan.power_kw.some((value) => Math.abs(value) > 0.05);
  return [
    h("p", { class: "spread" }, h("b", {}, words), h("span", { class: "note" }, `${cost} so far`)),
    bar(share, "cars"),
    h("p", { class: "spread note" }, h("span", {}, reason), h("span", {}, kw(power))),
    hasPlan && [
      h("div", { class: "plan", role: "img", "aria-label": "Planned power until you leave" }, plan.power_kw.map(column)),
      h("p", { class: "spread note" }, h("span", {}, "Now"), h("span", {}, "Planned power"), h("span", {}, clock(car.departure, view.time))),
    ],
  ];
}

function fill(car) {
  way = car.target_soc_percent === null ? "energy" : "target";
  fields.departure.value = car.departure.slice(0, 16);
  fields.target.value = car.target_soc_percent ?? 80;
  fields.energy.value = +Math.max(0.1, car.energy_kwh ?? car.delivered_kwh + car.needed_kwh).toFixed(1);
  fields.now.checked = car.charge_now;
  fields.lend.checked = car.discharge_allowed;
  fields.floor.value = car.min_soc_percent;
}

function drawForm() {
  const { car } = view.charger;
  const knowsCharge = car.soc_percent !== null && car.capacity_kwh !== null;
  if (!knowsCharge) way = "energy";
  for (const button of $("ways").children) button.setAttribute("aria-pressed", button.value === way);
  $("ways").hidden = !knowsCharge;
  $("by-target").hidden = way !== "target";
  $("by-energy").hidden = fields.energy.disabled = way !== "energy";
  $("v2g").hidden = !(view.presence === "proven" && knowsCharge);
  $("v2g-closed").hidden = !(view.presence === "closed" && knowsCharge);
  $("by-floor").hidden = !fields.lend.checked;
  show($("target-shown"), percent(+fields.target.value));
  show($("floor-shown"), percent(+fields.floor.value));
  const { reward_per_kwh: reward, currency } = view.terms;
  show($("reward"), reward ? `You earn ${money(reward, currency, 3)} for each kWh, and its price is refunded.` : "The price of each kWh is refunded.");
}

// A page belongs to one stay. Left open, it neither shows the next car nor offers to change its request.
function end() {
  hasEnded = true;
  for (const form of document.forms) {
    form.reset();
    form.hidden = true;
  }
  show($("trouble"));
  show($("details"));
  show($("promise"), answer("", "This stay has ended", "Your car was unplugged. What you asked for no longer applies."));
  $("again").hidden = false;
}

function draw(fresh) {
  const { charger, terms } = fresh;
  if (view?.charger.car && charger.car?.session_id !== view.charger.car.session_id) return end();
  view = fresh;
  document.title = `Charger ${charger.id} · ${view.name}`;
  show($("trouble"));
  show($("charger"), `Charger ${charger.id}`);
  show($("site"), `${view.name} · ${view.time.slice(11, 16)}`);
  show($("terms"), terms.price_per_kwh ? `${money(terms.price_per_kwh, terms.currency, 3)} per kWh at any hour. ` : "Charging is free. ",
    `Up to ${kw(charger.max_kw)}.`);
  show($("promise"), promise(charger));
  show($("details"), charger.car && view.presence !== "asked" && details(charger));
  [$("status").hidden, $("form").hidden, $("presence").hidden] = [false, !charger.car, view.presence !== "asked"];
  if (!charger.car) return;
  if (!isEdited && !$("form").contains(document.activeElement)) fill(charger.car);
  drawForm();
}

function edit() {
  isEdited = true;
  drawForm();
}

$("form").addEventListener("input", edit);
$("ways").addEventListener("click", (event) => {
  way = event.target.value ?? way;
  edit();
});
$("soon").addEventListener("click", (event) => {
  if (event.target.value) fields.departure.value = later(view.time, +event.target.value);
  edit();
});

$("again").addEventListener("click", () => location.reload());

$("presence").addEventListener("submit", async (event) => {
  event.preventDefault();
  const sessionId = view.charger.car.session_id;
  const body = { session_id: sessionId, soc_percent: +event.target.elements.level.value };
  try {
    const given = await (await request("driver/presence", { token, method: "POST", body })).json();
    [proof, saves] = [{ sessionId, stayToken: given.stay_token }, saves + 1];
    try {
      localStorage.setItem(`proof ${token}`, JSON.stringify(proof));
    } catch {
      // As above.
    }
    show($("presence-error"));
  } catch (error) {
    show($("presence-error"), error.status === 403 ? "Your car reports another level. Look again; you have one more try." : explain(error));
  }
  refreshNow();
});

$("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const body = {
    session_id: view.charger.car.session_id,
    departure: fields.departure.value,
    charge_now: fields.now.checked,
    // Where the page cannot ask for consent, none is given.
    discharge_allowed: !$("v2g").hidden && fields.lend.checked,
    ...(way === "target" ? { target_soc_percent: +fields.target.value } : { energy_kwh: +fields.energy.value }),
    ...(!$("v2g").hidden && { min_soc_percent: +fields.floor.value }),
  };
  $("save").disabled = true;
  try {
    const fresh = await (await request("driver", { token, stayToken: stayToken(), method: "PUT", body })).json();
    [isEdited, saves] = [false, saves + 1];
    show($("error"));
    draw(fresh);
    scrollTo(0, 0);
    refreshNow();
  } catch (error) {
    show($("error"), explain(error));
  } finally {
    $("save").disabled = false;
  }
});

async function refresh() {
  if (hasEnded) return;
  const before = saves;
  try {
    const fresh = await (await request("driver", { token, stayToken: proof?.stayToken })).json();
    // An answer that was on its way during a change is out of date.
    if (saves === before) draw(fresh);
  } catch (error) {
    const isRefused = error.status === 401 || error.status === 403;
    show($("trouble"), isRefused ? "This link is not valid. Scan the code on the charger again." : sentence(error.message));
  }
}

const refreshNow = repeat(refresh, () => (view?.charger.car?.promise.status === "checking" ? 1000 : 3000));
