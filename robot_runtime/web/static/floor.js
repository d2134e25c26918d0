// What lies flat under the map: the occupancy grid, the ruling and the scale bar.
import { colour, segment, stroke } from "./dom.js";
import { brief, roundStep } from "./numbers.js";

function tilePicture(tile, inks) {
  if (tile.inks === String(inks)) return tile.picture;
  const picture = new OffscreenCanvas(tile.side, tile.side);
  const [image, bytes] = [new ImageData(tile.side, tile.side), (ink) => ink.match(/\w\w/g).map((pair) => parseInt(pair, 16))];
  const palette = new Uint32Array(Uint8Array.of(0, 0, 0, 0, ...bytes(inks[0]), 255, ...bytes(inks[1]), 255).buffer);
  const cells = new Uint32Array(image.data.buffer);
  let at = 0;
  for (const run of tile.runs) cells.fill(palette[run % 3], at, (at += Math.floor(run / 3)));
  picture.getContext("2d").putImageData(image, 0, 0);
  return Object.assign(tile, { picture, inks: String(inks) }).picture;
}

export function drawGrid(context, view, scene) {
  const inks = [colour("free"), colour("occupied")];
  const { right, down, scale } = view;
  for (const tile of scene.tiles.values()) {
    const corner = view.project([tile.column * tile.size, tile.row * tile.size, 0]);
    const pixels = tile.size * scale;
    if (!view.shows(corner, 1.5 * pixels)) continue;
    context.save();
    context.transform(right[0], down[0], right[1], down[1], ...corner);
    context.imageSmoothingEnabled = pixels < 1.5 * tile.side;
    context.drawImage(tilePicture(tile, inks), -0.4, -0.4, pixels + 0.8, pixels + 0.8); // no seams
    context.restore();
  }
}

function rulingStep(view) {
  return roundStep(45 / view.scale);
}

export function drawRuling(context, view) {
  const step = rulingStep(view);
  const middle = view.unproject(view.width / 2, view.height / 2);
  const reach = Math.hypot(view.width, view.height / Math.cos(view.tilt)) / 2 / view.scale;
  const count = Math.min(Math.ceil(reach / step) + 1, 60);
  const [x, y] = middle.map((value) => Math.round(value / step) * step);
  const far = count * step;
  for (let n = -count; n <= count; n++) {
    stroke(context, { colour: colour("rule") }, () => {
      segment(context, view.project([x + n * step, y - far, 0]), view.project([x + n * step, y + far, 0]));
      segment(context, view.project([x - far, y + n * step, 0]), view.project([x + far, y + n * step, 0]));
    });
  }
}

/** The map frame's axes, at its origin. */
export function drawAxes(context, view) {
  const [length, origin] = [30 / view.scale, view.project([0, 0, 0])];
  Object.assign(context, { fillStyle: colour("faint"), textAlign: "center", textBaseline: "middle" });
  [..."xyz"].slice(0, view.tilt ? 3 : 2).forEach((name, axis) => {
    const tip = (reach) => view.project([0, 1, 2].map((n) => (n === axis ? reach : 0)));
    stroke(context, { colour: colour("faint"), alpha: 0.7 }, () => segment(context, origin, tip(length)));
    context.fillText(name, ...tip(1.3 * length));
  });
}

export function drawScaleBar(context, view, unit) {
  const step = rulingStep(view);
  const [right, bottom] = [view.width - 14, view.height - 14];
  const left = right - step * view.scale;
  stroke(context, { colour: colour("text"), width: 1.5 }, () => {
    for (const point of [[left, bottom - 5], [left, bottom], [right, bottom], [right, bottom - 5]]) context.lineTo(...point);
  });
  Object.assign(context, { fillStyle: colour("text"), textAlign: "center", textBaseline: "bottom" });
  context.fillText(`${brief(step)} ${unit}`, (left + right) / 2, bottom - 4);
}
