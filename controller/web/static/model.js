// The controller's columns of data, joined into a record for each bus and each device.

import { VOLTAGE_SLACK_PU, extent } from "./common.js";

/** An agent's states in plain words, the worst first. */
export const STATES = {
  silent: { text: "No telemetry", troubled: true },
  unreachable: { text: "Device unreachable", troubled: true },
  control_refused: { text: "Ignores set-points", troubled: true },
  fallback: { text: "On local control", troubled: true },
  waiting: { text: "Waiting for a price" },
  controlled: { text: "Following prices" },
  monitoring: { text: "Measuring only" },
  asleep: { text: "Asleep" },
};

const records = (columns) => {
  const keys = Object.keys(columns).filter((key) => columns[key]);
  return columns[keys[0]].map((_, i) => Object.fromEntries(keys.map((k) => [k, columns[k][i]])));
};

export const busName = ({ name }) => (/^\d+$/.test(name) ? `Bus ${name}` : name);

export const breaksLimit = (node, v_pu) => v_pu != null && node.name != null
  && (v_pu > node.v_max_pu + VOLTAGE_SLACK_PU || v_pu < node.v_min_pu - VOLTAGE_SLACK_PU);

export function join(network, live) {
  const blind = live.state.v_max_pu == null; // With no reading at all, the model is a guess.
  const nodes = records({ ...network.nodes, v_pu: live.v_pu });
  const devices = records({ ...network.devices, ...live.devices });
  for (const node of nodes) Object.assign(node, { devices: [] }, blind && { v_pu: null });
  for (const device of devices) {
    device.state ??= "silent";
    device.troubled = Boolean(STATES[device.state].troubled);
    device.bus = nodes[device.node];
    device.bus.devices.push(device);
    if (device.kind === "meter") device.alpha = device.beta = null;
    if (device.kind !== "pv") device.available_kw = null;
  }
  const buses = nodes.filter((node) => node.name != null);
  const [lows, highs] = ["v_min_pu", "v_max_pu"].map((key) => extent(buses.map((b) => b[key])));
  const limits = { low: lows[1], high: highs[0], uniform: lows[0] === lows[1] && highs[0] === highs[1] };
  return { ...live, name: network.name, edges: network.edges, nodes, buses, devices, limits };
}
