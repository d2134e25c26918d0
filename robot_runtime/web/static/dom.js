// Building the page. Strings only ever become text nodes, so nothing from a robot can be markup.

export function element(tag, classes, ...children) {
  const node = document.createElement(tag);
  if (classes) node.className = classes;
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

/** Leaves the node alone if nothing has changed, so that its text can be selected. */
export function fill(node, ...children) {
  const fresh = element("div", "", ...children).childNodes;
  const held = node.childNodes;
  if (fresh.length !== held.length || [...fresh].some((child, n) => !child.isEqualNode(held[n]))) {
    node.replaceChildren(...fresh);
  }
}

export function button(label, title, action) {
  const node = element("button", "", label);
  node.title = title;
  node.addEventListener("click", action);
  return node;
}

export function press(node, pressed) {
  node.setAttribute("aria-pressed", String(pressed));
}

export function swatch(name, shape = "") {
  const node = element("span", `swatch ${shape}`);
  node.style.color = `var(--${name})`;
  return node;
}

const darkScheme = matchMedia("(prefers-color-scheme: dark)");

export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

/** Calls `redraw` when the canvas changes size, or the page its colours. */
export function keepDrawn(canvas, redraw) {
  new ResizeObserver(redraw).observe(canvas);
  darkScheme.addEventListener("change", redraw);
}

/** A cleared context that draws in CSS pixels at the screen's own sharpness. */
export function freshContext(canvas) {
  const ratio = Math.min(devicePixelRatio, 2);
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((n) => Math.round(n * ratio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  return Object.assign(context, { font: "12px system-ui, sans-serif", lineJoin: "round" });
}

/** Strokes what `trace` outlines. */
export function stroke(context, { colour, width = 1, alpha = 1, dash = [] }, trace) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width, globalAlpha: alpha });
  context.setLineDash(dash);
  context.beginPath();
  trace();
  context.stroke();
  context.setLineDash([]);
  context.globalAlpha = 1;
}

export function segment(context, from, to) {
  context.moveTo(from[0], from[1]);
  context.lineTo(to[0], to[1]);
}
