// Numbers as people read them.

export const DEGREES = 180 / Math.PI;

export function fixed(value, digits) {
  if (!Number.isFinite(value)) return "–";
  return value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
}

/** With no more digits than a label needs. */
export function brief(value) {
  if (!Number.isFinite(value)) return "–";
  return String(Number(value.toPrecision(Math.abs(value) < 1000 ? 3 : 6))).replace("-", "−");
}

export function duration(seconds) {
  if (seconds < 100) return `${Math.floor(seconds)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** The smallest of 1, 2 or 5 times a power of ten that is at least `least`. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= least * 0.999);
}

export function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

export function quantile(values, share) {
  return Float64Array.from(values).sort()[Math.round(share * (values.length - 1))];
}

/** At most about `most` of them, evenly chosen. */
export function sample(items, most) {
  const stride = Math.ceil(items.length / most);
  return stride > 1 ? items.filter((_, n) => n % stride === 0) : items;
}
