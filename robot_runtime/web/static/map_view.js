// A scene on a canvas, with its buttons and its legend, whose entries switch the layers.
import { button, element, freshContext, keepDrawn, press, swatch } from "./dom.js";
import { drawAxes, drawGrid, drawRuling, drawScaleBar } from "./floor.js";
import { followGestures } from "./gestures.js";
import { drawBearings, drawEllipses, drawEvents, drawLandmarks, drawPath, drawRobot } from "./layers.js";
import { brief, fixed, quantile, sample } from "./numbers.js";
import { Viewpoint } from "./viewpoint.js";

const OBLIQUE = [-0.5, 0.95]; // the turn and tilt that 3D begins with
const pathLayer = (kind, label, shape) => ({
  label, key: [kind, shape], has: (scene) => scene.paths[kind]?.length, draw: (...all) => drawPath(...all, kind),
});
// From the bottom up.
const LAYERS = [
  { label: "grid", key: ["occupied", "block"], has: (scene) => scene.tiles.size, draw: drawGrid },
  { label: "2σ", key: ["ellipse", "ring"], has: (scene) => scene.landmarks.size, draw: drawEllipses },
  { label: "bearings", key: ["matched"], has: (scene) => scene.sightings, draw: drawBearings },
  { label: "landmarks", key: ["landmark", "dot"], has: (scene) => scene.landmarks.size, draw: drawLandmarks },
  pathLayer("truth", "truth"),
  pathLayer("reckoning", "dead reckoning", "dashed"),
  pathLayer("refined", "refined"),
  pathLayer("estimate", "path"),
  { label: "loops, events", key: ["loop", "ring"], has: (scene) => scene.events.some((each) => each.position), draw: drawEvents },
];

export class MapView {
  view = new Viewpoint();
  mode = "fit"; // or "follow", or "free" once the user has moved it
  tilted = false;
  #chosen = false; // 2D or 3D, by the user
  #hidden = new Set();
  #pending = false;
  #restUntil = 0;

  /** A `live` one can follow the robot, and glides as the map grows. */
  constructor(node, scene, live) {
    Object.assign(this, { scene, live, canvas: element("canvas"), readout: element("div", "readout") });
    this.canvas.setAttribute("role", "img");
    this.buttons = {
      follow: live && button("Follow", "Keep the robot in the middle", () => this.#setMode(this.mode === "follow" ? "free" : "follow")),
      fit: button("Fit", "Show the whole map", () => this.#setMode("fit")),
      tilt: button("3D", "Drag to turn it; Shift or two fingers to pan", () => this.#chooseTilt()),
      out: button("−", "Zoom out", () => this.zoom(1 / 1.5)),
      in: button("+", "Zoom in", () => this.zoom(1.5)),
    };
    this.entries = LAYERS.map((layer) => {
      const entry = button(layer.label, "Show or hide", () => {
        if (!this.#hidden.delete(layer)) this.#hidden.add(layer);
        this.redraw();
      });
      entry.prepend(swatch(...layer.key));
      return entry;
    });
    const tools = element("div", "tools", ...Object.values(this.buttons));
    node.append(this.canvas, tools, element("div", "legend", ...[...this.entries].reverse()), this.readout);
    followGestures(this.canvas, this, !live);
    keepDrawn(this.canvas, () => this.redraw());
  }

  pan(columns, rows) {
    this.view.pan(columns, rows);
    this.#setMode("free");
  }

  zoom(factor, ...pixel) {
    this.view.zoom(factor, ...pixel);
    this.#setMode(this.mode === "follow" ? "follow" : "free");
  }

  orbit(columns, rows) {
    this.view.face(this.view.turn - columns / 200, Math.max(this.view.tilt - rows / 200, 0.05));
    this.#setMode(this.mode === "follow" ? "follow" : "free");
  }

  /** Names the landmark under the pointer, or else the place on the floor. */
  hover(pixel) {
    const place = (point, axes) => axes.map((name, axis) => `${name} ${fixed(point[axis], 2)}`).join("   ");
    let [text, nearest] = [pixel ? place(this.view.unproject(...pixel), ["x", "y"]) : "", 10];
    for (const [id, row] of pixel ? this.scene.landmarks : []) {
      const [column, line] = this.view.project(row);
      const distance = Math.hypot(column - pixel[0], line - pixel[1]);
      if (distance >= nearest) continue;
      const sigma = Math.sqrt(row[3] + row[6] + (this.scene.spatial ? row[8] : 0));
      text = `landmark ${id}\n${place(row, this.scene.spatial ? ["x", "y", "z"] : ["x", "y"])}\nσ ${brief(sigma)} ${this.scene.unit}`;
      nearest = distance;
    }
    this.readout.textContent = text;
  }

  /** Soon. New data waits while a slow computer recovers from the last drawing; a gesture does not. */
  redraw(patient = false) {
    if (this.#pending) return;
    this.#pending = true;
    const frame = () => requestAnimationFrame(() => {
      const began = performance.now();
      this.#pending = false;
      this.#draw();
      this.#restUntil = performance.now() + Math.min(3 * (performance.now() - began), 400);
    });
    if (patient) setTimeout(frame, this.#restUntil - performance.now());
    else frame();
  }

  #setMode(mode) {
    if (mode === "follow" && this.mode === "fit") this.view.scale = Math.max(this.view.scale, this.view.height / 14);
    this.mode = mode;
    this.redraw();
  }

  #chooseTilt() {
    this.#chosen = true;
    this.#tilt(!this.tilted);
    this.redraw();
  }

  #tilt(tilted) {
    this.tilted = tilted;
    this.view.face(...(tilted ? OBLIQUE : [0, 0]));
  }

  #draw() {
    const { canvas, scene, view } = this;
    if (!canvas.clientWidth) return;
    const resized = view.width !== canvas.clientWidth || view.height !== canvas.clientHeight;
    Object.assign(view, { width: canvas.clientWidth, height: canvas.clientHeight });
    if (!this.#chosen && scene.spatial !== this.tilted) this.#tilt(scene.spatial);
    if (this.mode === "fit") this.#fit(resized || !this.live);
    if (this.mode === "follow" && scene.robot) view.centre = [...scene.robot.position];

    const context = freshContext(canvas);
    drawRuling(context, view);
    LAYERS.forEach((layer, n) => {
      this.entries[n].hidden = !layer.has(scene);
      press(this.entries[n], !this.#hidden.has(layer));
      if (layer.has(scene) && !this.#hidden.has(layer)) layer.draw(context, view, scene);
    });
    drawAxes(context, view);
    if (scene.robot) drawRobot(context, view, scene.robot);
    drawScaleBar(context, view, scene.unit);

    if (this.live) press(this.buttons.follow, this.mode === "follow");
    press(this.buttons.fit, this.mode === "fit");
    press(this.buttons.tilt, this.tilted);
    const middle = view.centre.slice(0, 2).map((value) => value.toFixed(2)).join(", ");
    canvas.setAttribute("aria-label", `Map of ${scene.landmarks.size} landmarks, about ${middle}, at ${view.scale.toFixed(1)} pixels a metre`);
  }

  #fit(atOnce) {
    const { view } = this;
    const { centre, scale } = view.framing(worthShowing(this.scene));
    const away = Math.hypot(...centre.map((value, axis) => value - view.centre[axis])) * scale;
    const ratio = Math.abs(Math.log(scale / view.scale));
    if (!atOnce && away < 6 && ratio < 0.015) return;
    const share = atOnce || ratio > 0.5 || away > 200 ? 1 : 0.35;
    view.centre = view.centre.map((value, axis) => value + share * (centre[axis] - value));
    view.scale += share * (scale - view.scale);
    if (share < 1) this.redraw(true);
  }
}

/** Leaves out far stray landmarks, and dead reckoning that has wandered off the map. */
function worthShowing(scene) {
  const { reckoning = [], ...paths } = scene.paths;
  const driven = Object.values(paths).flatMap((path) => sample(path, 300));
  if (scene.robot && scene.robot.state !== "lost") driven.unshift(scene.robot.position);
  const landmarks = sample([...scene.landmarks.values()], 800);
  const tiles = sample([...scene.tiles.values()], 300).map((tile) => [(tile.column + 0.5) * tile.size, (tile.row + 0.5) * tile.size, 0]);
  const core = [...driven, ...(landmarks.length ? landmarks : tiles)];
  if (!core.length) return [[0, 0, 0]];
  const middle = [0, 1, 2].map((axis) => quantile(core.map((point) => point[axis]), 0.5));
  const distance = (point) => Math.hypot(point[0] - middle[0], point[1] - middle[1], point[2] - middle[2]);
  const limit = Math.max(1.6 * quantile(core.map(distance), 0.9), 6);
  return [...driven, ...[...landmarks, ...tiles, ...sample(reckoning, 300)].filter((point) => distance(point) <= limit)];
}
