// A chart of lines, bands, bars and spans over one axis.
import { colour, element, freshContext, keepDrawn, segment, stroke } from "./dom.js";
import { brief, clamp, roundStep } from "./numbers.js";

const MARGIN = { left: 46, right: 10, top: 8, bottom: 20 };

/**
 * A plot has ranges `x` and `y`, their `unit`s, and `series`. Each of those has a `colour`, a `kind`
 * and `points`: [x, y] for a line, area, band (from −y to y) or bars, where a null y is a gap, and
 * [x, y, last x] for spans. Optional are `marks`, [x, colour], and `levels`, values of y.
 */
export class Chart {
  cursor = null;

  constructor(node, plot, onPoint = (x) => this.point(x)) {
    Object.assign(this, { plot, canvas: element("canvas") });
    node.append(this.canvas);
    keepDrawn(this.canvas, () => this.draw());
    for (const kind of ["pointermove", "pointerdown"]) {
      this.canvas.addEventListener(kind, (event) => {
        const share = (event.offsetX - MARGIN.left) / (this.canvas.clientWidth - MARGIN.left - MARGIN.right);
        const [low, high] = this.plot.x;
        onPoint(low + clamp(share, 0, 1) * (high - low));
      });
    }
    this.canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.point(null));
  }

  point(x) {
    this.cursor = x;
    this.draw();
  }

  draw() {
    const { canvas, plot } = this;
    if (!canvas.clientWidth || !plot) return;
    const context = freshContext(canvas);
    const box = { ...MARGIN, right: canvas.clientWidth - MARGIN.right, bottom: canvas.clientHeight - MARGIN.bottom };
    const along = ([low, high], from, to) => (value) => from + clamp((value - low) / (high - low || 1), -1, 2) * (to - from);
    const [x, y] = [along(plot.x, box.left, box.right), along(plot.y, box.bottom, box.top)];
    drawTicks(context, plot, box, x, y);
    context.save();
    context.beginPath();
    context.rect(box.left, box.top, box.right - box.left, box.bottom - box.top);
    context.clip();
    const upright = (at, style) => stroke(context, style, () => segment(context, [x(at), box.top], [x(at), box.bottom]));
    for (const series of plot.series) drawSeries(context, series, x, y);
    for (const [at, name] of plot.marks ?? []) upright(at, { colour: colour(name), dash: [3, 3] });
    for (const level of plot.levels ?? []) {
      stroke(context, { colour: colour("faint"), dash: [5, 4] }, () => segment(context, [box.left, y(level)], [box.right, y(level)]));
    }
    if (this.cursor !== null) {
      upright(this.cursor, { colour: colour("text"), alpha: 0.6 });
      drawReading(context, plot, box, this.cursor, x(this.cursor));
    }
    context.restore();
  }
}

function ticks([low, high], most) {
  const step = roundStep((high - low || 1) / Math.max(most, 1));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

function drawTicks(context, plot, box, x, y) {
  Object.assign(context, { fillStyle: colour("faint"), textAlign: "right", textBaseline: "middle" });
  for (const value of plot.y[1] > plot.y[0] && !plot.bare ? ticks(plot.y, Math.max((box.bottom - box.top) / 22, 2.5)) : []) {
    stroke(context, { colour: colour(value ? "rule" : "line") }, () => segment(context, [box.left, y(value)], [box.right, y(value)]));
    context.fillText(brief(value), box.left - 6, y(value));
  }
  context.textBaseline = "top";
  for (const value of ticks(plot.x, (box.right - box.left) / 70)) {
    context.textAlign = x(value) > box.right - 20 ? "right" : "center";
    context.fillText(`${brief(value)}${plot.unit[0]}`, x(value), box.bottom + 6);
  }
}

function unbroken(points) {
  const pieces = [[]];
  for (const point of points) {
    if (point[1] === null) pieces.push([]);
    else pieces.at(-1).push(point);
  }
  return pieces.filter((piece) => piece.length);
}

function drawSeries(context, { kind, points, colour: name, size = 1, thin }, x, y) {
  const ink = (context.fillStyle = colour(name));
  if (kind === "bars") {
    for (const [at, count] of points) context.fillRect(x(at - size / 2), y(count), Math.max(x(at + size / 2) - x(at - size / 2) - 1, 1), y(0) - y(count));
  } else if (kind === "spans") {
    const thickness = clamp(0.75 * (y(0) - y(1)), 1, 12);
    for (const [from, row, to] of points) context.fillRect(x(from), y(row) - thickness / 2, Math.max(x(to) - x(from), thickness > 4 ? 2.5 : 1), thickness);
  } else {
    for (const piece of unbroken(points)) {
      const trace = (part, sign) => part.forEach(([at, value]) => context.lineTo(x(at), y(sign * value)));
      if (kind !== "line") {
        context.beginPath();
        trace(piece, 1);
        trace([...piece].reverse(), kind === "band" ? -1 : 0);
        context.globalAlpha = 0.18;
        context.fill();
        context.globalAlpha = 1;
      }
      if (piece.length === 1) context.fillRect(x(piece[0][0]) - 1, y(piece[0][1]) - 1, 2, 2);
      if (kind !== "band") stroke(context, { colour: ink, width: thin ? 1 : 1.4, alpha: thin ? 0.6 : 1 }, () => trace(piece, 1));
    }
  }
}

function drawReading(context, plot, box, cursor, column) {
  const values = plot.series.filter((each) => each.kind !== "spans" && each.points.length).map(({ label, points }) => {
    const nearest = points.reduce((best, point) => (Math.abs(point[0] - cursor) < Math.abs(best[0] - cursor) ? point : best));
    return `${label ?? ""} ${brief(nearest[1])}${plot.unit[1]}`.trim();
  });
  const text = [`${brief(cursor)}${plot.unit[0]}`, ...values].join("   ");
  const width = context.measureText(text).width + 10;
  const left = Math.max(column + width + 4 > box.right ? column - width - 4 : column + 4, box.left);
  context.fillStyle = colour("card");
  context.fillRect(left, box.top, width, 18);
  Object.assign(context, { fillStyle: colour("text"), textAlign: "left", textBaseline: "middle" });
  context.fillText(text, left + 5, box.top + 9);
}
