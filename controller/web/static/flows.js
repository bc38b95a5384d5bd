// Where the power goes now, as a drawing.

import { count, kw, money, percent, sum, svg } from "./common.js";

const [WIDTH, HEIGHT, BOX_W, BOX_H] = [360, 316, 128, 80];
const FLOWING_KW = 0.1;

/** Null where there are devices, and none of them answers. */
function total(devices) {
  const answering = devices.filter((each) => each.power_kw !== null);
  return answering.length ? sum(answering.map((each) => each.power_kw)) : null;
}

/** Each has `inward`: its power towards the middle. */
function parts(state) {
  const { grid, generators, batteries, chargers } = state;
  const minus = (value) => (value === null ? null : -value);
  const way = (value, above, below) => (value > FLOWING_KW ? above : value < -FLOWING_KW ? below : "idle");
  const left = [{
    name: "Grid", tone: "grid", inward: grid.power_kw,
    note: grid.power_kw < -FLOWING_KW ? `selling, ${money(grid.sell_per_kwh, state.currency, 3)}` : `${money(grid.buy_per_kwh, state.currency, 3)} per kWh`,
  }];
  if (generators.length) {
    const kinds = new Set(generators.map((each) => each.kind));
    left.unshift({
      name: kinds.size > 1 ? "Solar and wind" : kinds.has("pv") ? "Solar" : "Wind", tone: "sun", inward: total(generators),
      note: generators.some((each) => each.is_curtailed) ? "curtailed" : `of ${kw(sum(generators.map((each) => each.rated_kw)))}`,
    });
  }
  if (batteries.length) {
    const known = batteries.filter((each) => each.soc_percent !== null);
    const soc = sum(known.map((each) => each.soc_percent * each.capacity_kwh)) / sum(known.map((each) => each.capacity_kwh));
    const power = total(batteries);
    const wish = sum(batteries.map((each) => each.setpoint_kw ?? 0));
    const doing = state.mode === "dry-run" ? `set ${kw(wish)}` : way(power, "charging", "giving");
    left.push({ name: "Battery", tone: "battery", inward: minus(power), note: `${percent(soc)}, ${doing}` });
  }
  const charging = chargers.filter((each) => each.power_kw > FLOWING_KW).length;
  const parked = chargers.filter((each) => each.car).length;
  const right = [
    { name: "Cars", tone: "cars", inward: minus(total(chargers)), note: parked ? `${charging} of ${parked} charging` : `${count(chargers.length, "bay")} free` },
    { name: "Other load", tone: "other", inward: minus(state.load_kw), note: "not controlled" },
  ];
  return [left, right];
}

export function flows(state) {
  const sides = parts(state);
  const largest = Math.max(state.grid.import_limit_kw, ...sides.flat().map((part) => Math.abs(part.inward)));
  const [middleX, middleY] = [WIDTH / 2, HEIGHT / 2];
  const drawn = sides.flatMap((side, isRight) => side.map((part, n) => {
    const y = middleY + (n - (side.length - 1) / 2) * (side.length > 2 ? 116 : 140);
    const [x, edge, toward] = isRight ? [WIDTH - BOX_W - 1, WIDTH - BOX_W - 1, -1] : [1, BOX_W + 1, 1];
    const isFlowing = Math.abs(part.inward) > FLOWING_KW;
    const [arrowX, way] = [edge + 12 * toward, toward * Math.sign(part.inward)];
    return svg("g", { class: part.tone },
      svg("path", {
        class: isFlowing ? "pipe" : "pipe still",
        d: `M${edge},${y}h${14 * toward}C${middleX},${y} ${middleX - 30 * toward},${middleY} ${middleX},${middleY}`,
        "stroke-width": isFlowing ? (3 + (14 * Math.abs(part.inward)) / largest).toFixed(1) : 1.5,
      }),
      isFlowing && svg("path", { class: "arrow", d: `M${arrowX - 5 * way},${y - 8}l${11 * way},8l${-11 * way},8z` }),
      svg("rect", { x, y: y - BOX_H / 2, width: BOX_W, height: BOX_H, rx: 10 }),
      svg("circle", { cx: x + 16, cy: y - 21, r: 4 }),
      svg("text", { class: "name", x: x + 26, y: y - 17 }, part.name),
      svg("text", { class: "value", x: x + 12, y: y + 8 }, part.inward === null ? "Unknown" : kw(Math.abs(part.inward))),
      svg("text", { class: "note", x: x + 12, y: y + 27 }, part.inward === null ? "no reading" : part.note));
  }));
  const label = sides.flat().map(({ name, inward }) =>
    `${name}: ${inward === null ? "unknown" : `${inward > 0 ? "gives" : "takes"} ${kw(Math.abs(inward))}`}`);
  return svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label.join("; ") },
    drawn, svg("circle", { class: "hub", cx: middleX, cy: middleY, r: 11 }));
}
