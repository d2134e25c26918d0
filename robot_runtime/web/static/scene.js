// What a map view shows. The monitor fills one as messages come, and the report all at once.

export const OUTCOMES = ["matched", "new", "rejected"];

export class Scene {
  landmarks = new Map(); // by id: x, y, z, then the covariance's xx, xy, xz, yy, yz, zz
  tiles = new Map();
  paths = {}; // by kind: rows of x, y, z, and 1 where the path begins anew
  events = []; // each with kind, position and jump
  robot = null; // position, heading, and optionally covariance and state
  sightings = null; // origin, rays, outcomes and ids, in the map frame
  spatial = false; // landmarks are points in space, not vertical lines
  unit = "m";

  /** `rows` begin with the id. */
  changeLandmarks({ rows, removed = [] }) {
    for (const id of removed) this.landmarks.delete(id);
    for (const [id, ...numbers] of rows) {
      this.landmarks.set(id, numbers);
      this.spatial ||= numbers[2] !== 0;
    }
  }

  /** Each of its `runs` is three times a length, plus 0 for unknown, 1 for free or 2 for occupied. */
  addTile(tile) {
    this.tiles.set(`${tile.column} ${tile.row}`, tile);
  }
}
