// The controller's columns of data, joined into a record for each bus and each device.

import { VOLTAGE_SLACK_PU, extent, figure, records } from "../common.js";

/** An agent's states in plain words, the worst first. */
export const STATES = {
  silent: { text: "No telemetry", troubled: true },
  unreachable: { text: "Device unreachable", troubled: true },
  control_refused: { text: "Ignores set-points", troubled: true },
  fallback: { text: "On local control", troubled: true },
  ordered: { text: "Local, by order" },
  waiting: { text: "Waiting for a price" },
  controlled: { text: "Following prices" },
  monitoring: { text: "Measuring only" },
  asleep: { text: "Asleep" },
};

export const busName = ({ name, phase }) => (
  (/^\d+$/.test(name) ? `Bus\u00a0${name}` : name) + (phase ? `, phase\u00a0${phase}` : ""));

export const breaksLimit = (port, v_pu) => v_pu != null && port.limited
  && (v_pu > port.v_max_pu + VOLTAGE_SLACK_PU || v_pu < port.v_min_pu - VOLTAGE_SLACK_PU);

/** The port of a bus that is nearest to a limit, among those that touch a phase if one is given. */
export function worstPort({ ports }, phase) {
  const room = (port) => Math.min(port.v_max_pu - port.v_pu, port.v_pu - port.v_min_pu);
  const isWorse = (a, b) => !b || (a.limited === b.limited ? room(a) < room(b) : a.limited);
  return ports.reduce((worst, port) => (port.supply.includes(phase) && isWorse(port, worst) ? port : worst), null);
}

export const tapName = ({ name, position }) => `${name}\u00a0${signed(position)}`;
export const signed = (position) => (position > 0 ? `+${position}` : figure(position));

export function join(network, live, orders) {
  const handedOver = new Set(orders.filter(({ action }) => action === "local").map(({ device }) => device));
  const nodes = records(network.nodes).map((node) => Object.assign(node, { ports: [], devices: [], taps: [] }));
  const ports = records({ ...network.ports, v_pu: live.v_pu });
  const devices = records({ ...network.devices, ...live.devices });
  const limited = ports.filter((port) => port.v_max_pu != null);
  const [lows, highs] = ["v_min_pu", "v_max_pu"].map((key) => extent(limited.map((p) => p[key])));
  const limits = { low: lows[1], high: highs[0], uniform: lows[0] === lows[1] && highs[0] === highs[1] };
  limits.name = limits.uniform ? "limits" : "tightest limits";
  for (const port of ports) {
    Object.assign(port, { name: nodes[port.node].name, limited: port.v_max_pu != null });
    port.v_min_pu ??= limits.low; // One with no limits is coloured as the others are.
    port.v_max_pu ??= limits.high;
    if (port.phase !== "n") nodes[port.node].ports.push(port);
  }
  for (const device of devices) {
    device.state ??= "silent";
    if (device.state === "fallback" && (handedOver.has(null) || handedOver.has(device.name))) device.state = "ordered";
    device.troubled = Boolean(STATES[device.state].troubled);
    device.port = ports[device.first_port];
    nodes[device.port.node].devices.push(device);
    if (device.kind === "meter") device.alpha = device.beta = null;
    if (device.kind !== "pv") device.available_kw = null;
  }
  const taps = network.taps.map((tap) => ({ ...tap, position: live.positions[tap.tap] }));
  for (const tap of taps) nodes[ports[tap.port].node].taps.push(tap);
  const { name, edges } = network, threePhase = Boolean(ports[0].phase);
  return { ...live, name, edges, nodes, limited, devices, limits, taps, threePhase };
}
