// Small things that every panel uses. Text goes in as text nodes, and never as HTML.

export const BLUE = "#0072b2", ORANGE = "#e69f00", RED = "#c22a1e";
export const GREY = "#8793a0", INK = "#1f2933", RULE = "#e8ebee";
export const VOLTAGE_SLACK_PU = 0.001; // as for the controller's alarms

export const $ = (selector) => document.querySelector(selector);

export function html(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** Change an element's content only if it differs, so that focus and selection outlive a tick. */
export function fill(element, children) {
  const same = children.length === element.childNodes.length
    && children.every((child, i) => child.isEqualNode(element.childNodes[i]));
  if (!same) element.replaceChildren(...children);
}

export function choice(text, chosen, choose) {
  const button = html("button", { onclick: choose }, text);
  button.setAttribute("aria-pressed", chosen);
  return button;
}

const formats = [];

/** A number with a true minus sign and thin spaces between thousands, or a dash if unknown. */
export function figure(value, decimals = 0) {
  if (value == null || !Number.isFinite(value)) return "–";
  formats[decimals] ??= new Intl.NumberFormat("en", {
    minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "negative",
  });
  return formats[decimals].format(value).replaceAll(",", "\u202f").replace("-", "−");
}

export const price = (value) => figure(value, Math.abs(value) < 10 ? 3 : 1);
export const power = (value) => figure(value, Math.abs(value) < 100 ? 1 : 0);

/** Functions that show a Unix time in the feeder's zone. */
export function clockIn(timeZone) {
  const show = (options) => {
    const format = new Intl.DateTimeFormat("sv", { timeZone, ...options });
    return (ts) => format.format(1000 * ts);
  };
  return {
    minute: show({ timeStyle: "short" }),
    second: show({ timeStyle: "medium" }),
    full: show({ dateStyle: "short", timeStyle: "medium" }),
  };
}

/** Round values between two bounds, for an axis, and the decimals that tell them apart. */
export function gridLines(low, high, most) {
  const least = (high - low) / most, decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
  const values = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) values.push(k * step);
  return { values, decimals: Math.max(0, -Math.floor(Math.log10(step) + 1e-9)) };
}

export function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}
