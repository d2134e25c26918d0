// The camera's picture with its lines or points. With no picture, the bearings round the robot.
import { colour, element, segment, stroke } from "./dom.js";
import { OUTCOMES } from "./scene.js";

const PICTURE_WIDTH = 960;
// Bright on any picture, whatever the page's colours. Shapes differ too, for the colour-blind.
const MARK_INKS = ["#2bf59b", "#ffd83d", "#ff4757"];

export class CameraView {
  canvas = element("canvas", "picture");
  #shown = null;

  constructor() {
    this.canvas.hidden = true;
    this.canvas.setAttribute("role", "img");
    this.canvas.addEventListener("click", () => this.canvas.classList.toggle("large"));
  }

  async show(preview, sightings) {
    const shown = preview ?? sightings;
    if (shown === this.#shown) return;
    this.#shown = shown;
    if (!shown) this.canvas.hidden = true;
    else if (!preview) this.#drawDial(sightings);
    else {
      const bytes = Uint8Array.from(atob(preview.jpeg), (letter) => letter.charCodeAt(0));
      const picture = await createImageBitmap(new Blob([bytes], { type: "image/jpeg" })).catch(() => null);
      if (this.#shown === shown && picture) this.#drawPicture(picture, preview);
      else if (this.#shown === shown) this.canvas.hidden = true;
      picture?.close();
    }
  }

  #begin(width, height, label) {
    Object.assign(this.canvas, { width, height, hidden: false });
    this.canvas.setAttribute("aria-label", label);
    return this.canvas.getContext("2d");
  }

  #drawPicture(picture, { size, marks, outcomes }) {
    const scale = PICTURE_WIDTH / Math.max(...size);
    const [width, height] = size.map((side) => Math.ceil(side * scale));
    const context = this.#begin(width, height, `Camera view with ${marks.length} marks`);
    context.drawImage(picture, 0, 0, width, height);
    const reach = marks.length > 150 ? 6 : 8;
    marks.forEach((mark, n) => {
      const [x, y, ...end] = mark.map((value) => (value + 0.5) * scale);
      const outcome = outcomes[n];
      const style = { colour: MARK_INKS[outcome], width: end.length ? 4 : 3, dash: end.length && outcome === 1 ? [12, 9] : [] };
      stroke(context, style, () => {
        if (end.length) segment(context, [x, y], end);
        if (outcome === 2) {
          const [column, row] = end.length ? end : [x, y];
          for (const sign of [1, -1]) segment(context, [column - reach, row - sign * reach], [column + reach, row + sign * reach]);
        } else if (!end.length) {
          if (outcome === 0) context.arc(x, y, reach, 0, 2 * Math.PI);
          else context.rect(x - reach, y - reach, 2 * reach, 2 * reach);
        }
      });
    });
  }

  /** Forward is up. */
  #drawDial({ bearings, outcomes }) {
    const context = this.#begin(720, 400, `${bearings.length} bearings round the robot`);
    const at = (angle, radius) => [360 - radius * Math.sin(angle), 214 - radius * Math.cos(angle)];
    stroke(context, { colour: colour("line"), width: 2 }, () => context.arc(360, 214, 176, 0, 2 * Math.PI));
    Object.assign(context, { font: "24px system-ui, sans-serif", textAlign: "center", fillStyle: colour("faint") });
    context.fillText("forward", 360, 24);
    bearings.forEach((angle, n) => {
      const style = { colour: colour(OUTCOMES[outcomes[n]]), width: 3, dash: outcomes[n] === 1 ? [10, 8] : [] };
      stroke(context, style, () => segment(context, at(angle, 24), at(angle, outcomes[n] === 2 ? 110 : 176)));
    });
  }
}
