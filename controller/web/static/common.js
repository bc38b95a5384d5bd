// Helpers for both pages. Nothing here parses markup, so whatever a name holds stays text.

export const $ = (id) => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") element.style.cssText = value;
    else if (value !== null && value !== undefined && value !== false) element.setAttribute(name, value);
  }
  element.append(...nodes(children));
  return element;
}

const nodes = (children) =>
  children
    .flat(3)
    .filter((child) => child || child === 0)
    .map((child) => (child instanceof Node ? child : new Text(child)));

export const h = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Make `parent` hold these children, changing only what differs, so that focus and selection stay. */
export function show(parent, ...children) {
  const keyed = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const wanted = nodes(children);
  wanted.forEach((fresh, n) => {
    const here = parent.childNodes[n] ?? null;
    const key = fresh.dataset?.key;
    const old = key === undefined ? here : keyed.get(key);
    if (old?.nodeName !== fresh.nodeName || old.dataset?.key !== key) return parent.insertBefore(fresh, here);
    if (old !== here) parent.insertBefore(old, here);
    if (!old.isEqualNode(fresh)) update(old, fresh);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, fresh) {
  if (old instanceof Text) return void (old.data = fresh.data);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (name === "style") old.style.cssText = value;
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  show(old, ...fresh.childNodes);
}

/** Throws an Error in the server's words, with its `status`. */
export async function request(path, { token, stayToken, method = "GET", body, patienceMs = 10_000 } = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  if (stayToken) headers["Stay-Token"] = stayToken;
  if (body) headers["Content-Type"] = "application/json";
  const options = { method, headers, body: body && JSON.stringify(body), signal: AbortSignal.timeout?.(patienceMs) };
  const response = await fetch(`/api/v1/${path}`, options).catch(() => {
    throw new Error("there is no connection to the controller");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ detail: `the server answered ${response.status}` }));
  throw Object.assign(new Error(answer.detail), { status: response.status });
}

/** Call `job` repeatedly while the page is visible. Returns a function that calls it at once. */
export function repeat(job, pauseMs) {
  let timer;
  async function run() {
    clearTimeout(timer);
    try {
      if (!document.hidden) await job();
    } finally {
      clearTimeout(timer);
      timer = setTimeout(run, pauseMs());
    }
  }
  document.addEventListener("visibilitychange", run);
  run();
  return run;
}

const formats = new Map();
function format(value, options) {
  const key = JSON.stringify(options);
  if (!formats.has(key)) formats.set(key, new Intl.NumberFormat("en-GB", options));
  return formats.get(key).format(value).replace(/^-(?=[^1-9]*$)/, "").replace("-", "−");
}

export const number = (value, digits = 0) =>
  value === null ? "–" : format(value, { minimumFractionDigits: digits, maximumFractionDigits: digits });
export const kw = (value) => `${number(value, Math.abs(value) < 100 ? 1 : 0)}\u00a0kW`;
export const kwh = (value) => `${number(value, Math.abs(value) < 100 ? 1 : 0)}\u00a0kWh`;
export const percent = (value) => `${number(value)}\u00a0%`;
export const money = (value, currency, digits = 2) =>
  format(value, { style: "currency", currency, minimumFractionDigits: Math.min(2, digits), maximumFractionDigits: digits });
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
export const sum = (values) => values.reduce((total, value) => total + value, 0);

// The API's times are in the site's zone, so their text is the site's wall clock wherever the reader is.
const wall = (time) => new Date(`${time.slice(0, 19)}Z`);
export const day = (time, options = { weekday: "short", day: "numeric", month: "short" }) =>
  wall(time).toLocaleDateString("en-GB", { timeZone: "UTC", ...options });

export function clock(time, now) {
  if (time.slice(0, 10) === now.slice(0, 10)) return time.slice(11, 16);
  const isNear = Math.abs(wall(time) - wall(now)) < 6 * 86_400_000;
  return `${day(time, isNear ? { weekday: "short" } : { day: "numeric", month: "short" })} ${time.slice(11, 16)}`;
}

/** For a `datetime-local` field: the site's wall clock, some hours after `time`. */
export const later = (time, hours) => new Date(+wall(time) + hours * 3_600_000).toISOString().slice(0, 16);

export const answer = (tone, title, note) => h("div", { class: `answer ${tone}` }, h("strong", {}, title), h("p", {}, note));

export const bar = (share, tone = "") =>
  h("span", { class: `bar ${tone}` }, h("span", { style: `width: ${(100 * Math.min(1, Math.max(0, share || 0))).toFixed(1)}%` }));

/** How far a car has come: as a share, and in words. */
export function progress(car) {
  if (car.target_soc_percent !== null) {
    return [car.soc_percent / car.target_soc_percent, `${number(car.soc_percent)} of ${percent(car.target_soc_percent)}`];
  }
  const has = Math.max(0, car.delivered_kwh - car.returned_kwh);
  const goal = car.energy_kwh ?? has + car.needed_kwh;
  return [goal ? has / goal : 1, car.is_need_stated ? `${number(has, 1)} of ${kwh(goal)}` : `${kwh(has)} so far`];
}
