// What stands on the floor: landmarks, paths, bearings, events and the robot.
import { colour, segment, stroke } from "./dom.js";
import { clamp, quantile, sample } from "./numbers.js";
import { OUTCOMES } from "./scene.js";

const SIGMAS = 2;
const MOST_ELLIPSES = 2500; // in view; more would be a fog, and slow
const HEIGHT_BANDS = 5;
const PATH_STYLES = {
  truth: { width: 6, alpha: 0.4 },
  reckoning: { width: 1.8, dash: [6, 5] },
  refined: { width: 2 },
  estimate: { width: 2.4 },
};

export function drawEllipses(context, view, scene) {
  const shapes = [];
  for (const row of scene.landmarks.values()) {
    const at = view.project(row);
    if (!view.shows(at, 100)) continue;
    // A line has no one height, so its ellipse lies on the floor.
    const [long, short, angle] = view.outline(scene.spatial ? row.slice(3) : [row[3], row[4], 0, row[6], 0, 0]);
    if (SIGMAS * long > 2 && SIGMAS * long < 1e4) shapes.push([...at, SIGMAS * long, SIGMAS * short, angle]);
  }
  const shown = sample(shapes, MOST_ELLIPSES);
  const strength = clamp((scene.spatial ? 5 : 11) / Math.sqrt(shown.length), 0.18, 0.8);
  Object.assign(context, { strokeStyle: colour("ellipse"), fillStyle: colour("ellipse"), lineWidth: 1 });
  for (const shape of shown) {
    const fading = clamp(35 / shape[2], 0.2, 1); // the vaguest must not hide the rest
    context.beginPath();
    context.ellipse(...shape, 0, 2 * Math.PI);
    context.globalAlpha = strength * fading;
    context.stroke();
    if (shown.length < 500 && shape[2] < 150) {
      context.globalAlpha = 0.14 * fading;
      context.fill();
    }
  }
  context.globalAlpha = 1;
}

/** Points in space are coloured by height. In 3D, a line is a post. */
export function drawLandmarks(context, view, scene) {
  const rows = [...scene.landmarks.values()];
  const heights = sample(rows, 500).map((row) => row[2]);
  const [low, high] = [quantile(heights, 0.05), quantile(heights, 0.95)];
  const bands = Array.from({ length: HEIGHT_BANDS }, () => []);
  for (const row of rows) {
    const at = view.project(row);
    const band = clamp(Math.floor(((row[2] - low) / (high - low + 1e-6)) * HEIGHT_BANDS), 0, HEIGHT_BANDS - 1);
    if (view.shows(at, 10)) bands[scene.spatial ? band : 0].push(at);
  }
  const radius = scene.spatial ? 1.6 : clamp(view.scale / 14, 1.1, 2.6);
  const post = scene.spatial ? 0 : -view.down[2] * view.scale;
  bands.forEach((points, band) => {
    context.fillStyle = colour(scene.spatial ? `height-${band}` : "landmark");
    for (const [x, y] of points) {
      if (post) context.fillRect(x - 0.4, y - post, 0.8, post);
      if (radius < 2) {
        context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      } else {
        context.beginPath();
        context.arc(x, y, radius, 0, 2 * Math.PI);
        context.fill();
      }
    }
  });
}

export function drawPath(context, view, scene, kind) {
  const points = scene.paths[kind];
  if (kind === "estimate" && view.tilt) drawHeights(context, view, points);
  stroke(context, { colour: colour(kind), ...PATH_STYLES[kind] }, () => {
    let last = null;
    points.forEach((point, n) => {
      const at = view.project(point);
      const isEnd = n === points.length - 1 || points[n + 1][3];
      if (!last || point[3] || !(view.shows(at, 2000) || view.shows(last, 2000))) context.moveTo(...at);
      else if (isEnd || Math.abs(at[0] - last[0]) + Math.abs(at[1] - last[1]) > 1.5) context.lineTo(...at);
      else return;
      last = at;
    });
  });
}

/** Plumb lines to the floor, without which a slope cannot be told from a bend. */
function drawHeights(context, view, points) {
  stroke(context, { colour: colour("estimate"), alpha: 0.25 }, () => {
    for (const point of sample(points, 150)) {
      segment(context, view.project(point), view.project([point[0], point[1], 0]));
    }
  });
}

/** A matched ray ends at its landmark's distance. The others have none, and are stubs. */
export function drawBearings(context, view, scene) {
  const { origin, rays, outcomes, ids } = scene.sightings;
  // Level rays are drawn on the floor, where the landmarks' feet are.
  const from = scene.spatial ? origin : [origin[0], origin[1], 0];
  const [start, stub] = [view.project(from), clamp(55 / view.scale, 0.3, 3)];
  const alpha = clamp(4 / Math.sqrt(rays.length), 0.2, 0.75);
  const inks = OUTCOMES.map(colour);
  rays.forEach((ray, n) => {
    const landmark = outcomes[n] === 0 && scene.landmarks.get(ids[n]);
    const reach = landmark ? Math.hypot(...from.map((value, axis) => landmark[axis] - value)) : stub;
    const end = view.project(from.map((value, axis) => value + reach * ray[axis]));
    const style = { colour: inks[outcomes[n]], alpha, width: 1.1, dash: outcomes[n] === 1 ? [4, 3] : [] };
    stroke(context, style, () => segment(context, start, end));
    if (landmark) {
      const radius = rays.length > 80 ? 3 : clamp(view.scale / 8, 2, 4.5);
      stroke(context, { colour: inks[0], width: 1.4 }, () => context.arc(...view.project(landmark), radius, 0, 2 * Math.PI));
    }
  });
}

/** A ring where the pose arrived, and a line from where it had been. */
export function drawEvents(context, view, scene) {
  for (const { kind, position, jump } of scene.events) {
    if (!position) continue;
    const at = view.project(position);
    const ink = colour({ loop_closure: "loop", relocalisation: "loop", lost: "bad" }[kind] ?? "warn");
    stroke(context, { colour: ink, width: 2.5 }, () => {
      if (kind === "loop_closure") segment(context, view.project(position.map((value, axis) => value - jump[axis])), at);
      context.moveTo(at[0] + 9, at[1]);
      context.arc(...at, 9, 0, 2 * Math.PI);
    });
    if (scene.events.length > 12) continue;
    Object.assign(context, { fillStyle: ink, strokeStyle: colour("floor"), textAlign: "left", textBaseline: "middle" });
    const label = [kind.replaceAll("_", " "), at[0] + 14, at[1] - 12];
    context.strokeText(...label);
    context.fillText(...label);
  }
}

export function drawRobot(context, view, { position, heading, covariance, state }) {
  const ink = colour({ lost: "bad", dead_reckoning: "warn" }[state] ?? "estimate");
  const at = view.project(position);
  const [long, short, angle] = covariance ? view.outline(covariance) : [Infinity];
  context.fillStyle = ink;
  if (SIGMAS * long < 1e4 && state !== "lost") {
    stroke(context, { colour: ink, alpha: 0.8 }, () => context.ellipse(...at, SIGMAS * long, SIGMAS * short, angle, 0, 2 * Math.PI));
    context.globalAlpha = 0.15;
    context.fill();
    context.globalAlpha = 1;
  }
  const size = clamp(0.3 * view.scale, 13, 24) / view.scale;
  const [cos, sin] = [size * Math.cos(heading), size * Math.sin(heading)];
  stroke(context, { colour: colour("text"), width: 3 }, () => {
    for (const [ahead, left] of [[1, 0], [-0.7, 0.65], [-0.35, 0], [-0.7, -0.65]]) {
      context.lineTo(...view.project([position[0] + ahead * cos - left * sin, position[1] + ahead * sin + left * cos, position[2]]));
    }
    context.closePath();
  });
  context.fill();
}
