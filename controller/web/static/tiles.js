// The row of figures that say how the feeder is now.

import { $, extent, figure, fill, html, power, price } from "./common.js";
import { breaksLimit } from "./model.js";

const sum = (rows, value) => rows.reduce((total, row) => total + (value(row) ?? 0), 0);

function tile(title, value, detail, alert = false) {
  return html("div", { className: `panel tile${alert ? " alert" : ""}` },
    html("span", { className: "quiet" }, title), html("b", {}, value),
    html("small", { className: "quiet" }, detail));
}

function voltage(title, buses, sign, limit) {
  const bus = buses.reduce((worst, each) => (sign * each.v_pu > sign * worst.v_pu ? each : worst));
  if (bus.v_pu == null) return tile(title, "–", "no readings", true);
  const detail = `bus ${bus.name}, limit ${figure(bus[limit], 3)}`;
  const broken = buses.some((b) => breaksLimit(b, b.v_pu) && sign * (b.v_pu - b[limit]) > 0);
  return tile(title, `${figure(bus.v_pu, 3)} pu`, detail, broken);
}

function trade({ state, slot }, clock) {
  const { export_kw, reference_kw, imbalance_kw } = state, metered = export_kw != null;
  const bid = slot && `bid ${power(reference_kw)} kW until ${clock.minute(slot.end_ts)}`;
  const side = imbalance_kw < 0 ? "short" : "long";
  return [
    tile("Export", metered ? `${power(export_kw)} kW` : "–",
      metered ? bid ?? "no bid for this time" : "no reading", !metered),
    slot && tile("Imbalance", metered ? `${power(Math.abs(imbalance_kw))} kW ${side}` : "–",
      `balancing price ${price(state.balancing_price)}`),
  ];
}

function solar(pv) {
  const output_kw = sum(pv, (d) => d.p_kw);
  const curtailed_kw = sum(pv, (d) => Math.max(0, (d.available_kw ?? 0) - d.p_kw));
  const heard = pv.some((d) => d.p_kw != null);
  return tile("PV output", heard ? `${power(output_kw)} kW` : "–",
    heard ? `${power(curtailed_kw)} kW curtailed` : "no readings");
}

function storage(batteries) {
  const known = batteries.filter((d) => d.soc != null);
  if (!known.length) return tile("Batteries", "–", "no readings");
  const soc = sum(known, (d) => d.soc * d.capacity_mwh) / sum(known, (d) => d.capacity_mwh);
  const p_kw = sum(batteries, (d) => d.p_kw);
  const doing = Math.abs(p_kw) < 0.05 ? "idle"
    : `${p_kw < 0 ? "charging" : "discharging"} at ${power(Math.abs(p_kw))} kW`;
  return tile("Batteries", `${figure(100 * soc)} % full`, doing);
}

export function showTiles(feeder, clock) {
  const { state, buses, devices } = feeder;
  const [pv, batteries] = ["pv", "battery"].map((kind) => devices.filter((d) => d.kind === kind));
  const troubled = devices.filter((device) => device.troubled).length;
  const [low, high] = extent(devices.map((device) => device.beta));
  fill($("#tiles"), [
    voltage("Highest voltage", buses, 1, "v_max_pu"),
    voltage("Lowest voltage", buses, -1, "v_min_pu"),
    state.loading_max >= 0.005 && tile("Highest loading", `${figure(100 * state.loading_max)} %`,
      "of a branch's limit", state.loading_max > 1.005),
    ...trade(feeder, clock),
    pv.length && solar(pv),
    batteries.length && storage(batteries),
    tile("Reactive power", `${power(state.q_kvar)} kvar`, `β from ${price(low)} to ${price(high)}`),
    tile("Devices in order", `${figure(devices.length - troubled)} of ${figure(devices.length)}`,
      troubled ? `${figure(troubled)} in trouble` : "none in trouble", troubled > 0),
  ].filter(Boolean));
}
