// From the map frame to the screen. The projection is parallel, so the plan is the 3D view seen
// from straight above, the floor maps affinely, and an ellipsoid's outline is an exact ellipse.
import { clamp } from "./numbers.js";

const STEEPEST_TILT = 1.45;
const SCALES = [0.01, 5000]; // pixels to the metre

export class Viewpoint {
  centre = [0, 0, 0];
  scale = 50;
  width = 1;
  height = 1;

  constructor() {
    this.face(0, 0);
  }

  /** `turn` is about the vertical, and a `tilt` of 0 looks straight down. */
  face(turn, tilt) {
    this.turn = turn;
    this.tilt = clamp(tilt, 0, STEEPEST_TILT);
    const [cos, sin, level] = [Math.cos(turn), Math.sin(turn), Math.cos(this.tilt)];
    this.right = [cos, sin, 0];
    this.down = [sin * level, -cos * level, -Math.sin(this.tilt)];
  }

  project(point) {
    const { centre, right, down, scale } = this;
    const [x, y, z] = [point[0] - centre[0], point[1] - centre[1], point[2] - centre[2]];
    return [
      this.width / 2 + scale * (right[0] * x + right[1] * y),
      this.height / 2 + scale * (down[0] * x + down[1] * y + down[2] * z),
    ];
  }

  /** The point under a pixel, at a given height. */
  unproject(column, row, z = 0) {
    const { centre, right, down, scale } = this;
    const across = (column - this.width / 2) / scale;
    const back = ((row - this.height / 2) / scale - down[2] * (z - centre[2])) / Math.cos(this.tilt);
    return [centre[0] + across * right[0] + back * right[1], centre[1] + across * right[1] - back * right[0], z];
  }

  /** The 1σ radii in pixels and the angle of a covariance given as xx, xy, xz, yy, yz, zz. */
  outline([xx, xy, xz, yy, yz, zz]) {
    const form = (a, b) =>
      a[0] * (xx * b[0] + xy * b[1] + xz * b[2]) +
      a[1] * (xy * b[0] + yy * b[1] + yz * b[2]) +
      a[2] * (xz * b[0] + yz * b[1] + zz * b[2]);
    const [a, b, c] = [form(this.right, this.right), form(this.right, this.down), form(this.down, this.down)];
    const [mean, half] = [(a + c) / 2, Math.hypot((a - c) / 2, b)];
    const radius = (variance) => this.scale * Math.sqrt(Math.max(variance, 0));
    return [radius(mean + half), radius(mean - half), Math.atan2(2 * b, a - c) / 2];
  }

  shows([column, row], margin) {
    return column > -margin && row > -margin && column < this.width + margin && row < this.height + margin;
  }

  pan(columns, rows) {
    this.centre = this.unproject(this.width / 2 - columns, this.height / 2 - rows, this.centre[2]);
  }

  /** What lies under the pixel stays there. */
  zoom(factor, column = this.width / 2, row = this.height / 2) {
    const held = this.unproject(column, row, this.centre[2]);
    this.scale = clamp(this.scale * factor, ...SCALES);
    const [movedColumn, movedRow] = this.project(held);
    this.pan(column - movedColumn, row - movedRow);
  }

  /** The centre and scale that would show all of these points, and at least a few metres. */
  framing(points) {
    const [low, high] = [[Infinity, Infinity], [-Infinity, -Infinity]];
    for (const point of points) {
      this.project(point).forEach((value, axis) => {
        low[axis] = Math.min(low[axis], value);
        high[axis] = Math.max(high[axis], value);
      });
    }
    const room = [Math.max(this.width - 70, 50), Math.max(this.height - 130, 50)];
    const scales = room.map((pixels, axis) => pixels / Math.max((high[axis] - low[axis]) / this.scale, 5));
    return {
      centre: this.unproject((low[0] + high[0]) / 2, (low[1] + high[1]) / 2, points[0][2]),
      scale: clamp(Math.min(...scales), ...SCALES),
    };
  }
}
