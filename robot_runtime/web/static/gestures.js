// Mouse, touch and keys, as calls of pan(dx, dy), zoom(factor, x, y), orbit(dx, dy) and hover(at).

const KEY_PANS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };
const KEY_ZOOMS = { "+": 1.4, "=": 1.4, "-": 1 / 1.4 };

/** On a page that scrolls, the wheel zooms only once the map has been clicked, or with Ctrl. */
export function followGestures(canvas, target, pageScrolls) {
  const pointers = new Map();
  const place = (event) => [event.offsetX, event.offsetY];
  canvas.tabIndex = 0;

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, place(event));
    target.hover(place(event));
  });
  for (const ending of ["pointerup", "pointercancel"]) {
    canvas.addEventListener(ending, (event) => pointers.delete(event.pointerId));
  }
  canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && target.hover(null));
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());

  canvas.addEventListener("pointermove", (event) => {
    const [before, now] = [pointers.get(event.pointerId), place(event)];
    if (!before) return target.hover(now);
    const [dx, dy] = [now[0] - before[0], now[1] - before[1]];
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (!other && Math.hypot(dx, dy) < 3) return; // a tap that wobbles is still a tap
    pointers.set(event.pointerId, now);
    if (other) {
      const apart = (point) => Math.max(Math.hypot(point[0] - other[0], point[1] - other[1]), 1);
      target.pan(dx / 2, dy / 2);
      target.zoom(apart(now) / apart(before), (now[0] + other[0]) / 2, (now[1] + other[1]) / 2);
    } else if (target.tilted && event.buttons === 1 && !event.shiftKey) {
      target.orbit(dx, dy);
    } else {
      target.pan(dx, dy);
    }
  });

  const wheel = (event) => {
    if (pageScrolls && !event.ctrlKey && document.activeElement !== canvas) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    target.zoom(Math.exp(-pixels / 500), ...place(event));
  };
  canvas.addEventListener("wheel", wheel, { passive: false });

  canvas.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in KEY_PANS) target.pan(...KEY_PANS[event.key]);
    else if (event.key in KEY_ZOOMS) target.zoom(KEY_ZOOMS[event.key]);
    else return;
    event.preventDefault();
  });
}
