// The cards beside the map, for the chosen robot.
import { CameraView } from "./camera_view.js";
import { Chart } from "./chart.js";
import { element, fill, swatch } from "./dom.js";
import { DEGREES, brief, duration, fixed, quantile } from "./numbers.js";
import { spoken, toneOf } from "./robot.js";
import { OUTCOMES } from "./scene.js";

const LOW_DISK_MB = 1000;
const STEP_HISTORY = 60; // seconds

export const badge = (text, tone) => element("span", `badge ${tone}`, text);
const figure = (label, value, note) =>
  element("div", "figure", element("span", "", label), element("strong", "", value), note && element("span", "", note));
const figures = (...each) => element("div", "figures", ...each);
const tableRow = (label, ...content) => element("tr", "", element("th", "", label), element("td", "", ...content));
const table = (...rows) => element("table", "", element("tbody", "", ...rows));
const toned = (state) => element("span", toneOf(state), spoken(state));

class Card {
  constructor(parent, title, before = null, after = null) {
    [this.title, this.heading, this.body] = [title, element("h2"), element("div")];
    this.node = element("section", "card", this.heading, before, this.body, after);
    parent.append(this.node);
  }

  /** With no `content` the card is hidden. An old one says how old, in place of its `label`. */
  show(robot, topic, label, content) {
    this.node.hidden = !content;
    const stale = Boolean(topic) && robot.isStale(topic);
    this.node.classList.toggle("stale", stale);
    const age = robot.age(topic) < Infinity ? `, ${duration(robot.age(topic))} old` : "";
    fill(this.heading, this.title, stale ? badge(`STALE${age}`, "bad") : label);
    fill(this.body, ...(content || []));
  }
}

export class Cards {
  #camera = new CameraView();

  constructor(parent) {
    const steps = element("div", "chart");
    this.chart = new Chart(steps, null);
    this.owner = parent.appendChild(element("div", "owner"));
    this.problems = new Card(parent, "Problems");
    this.camera = new Card(parent, "Camera", this.#camera.canvas);
    this.pose = new Card(parent, "Pose");
    this.health = new Card(parent, "Health");
    this.health.node.classList.add("second"); // heads a tablet's second column
    this.steps = new Card(parent, "Step time", null, steps);
    this.events = new Card(parent, "Events");
    this.counts = new Card(parent, "Counts");
  }

  /** `named`: other robots are in view too. */
  show(robot, named) {
    this.owner.hidden = !named;
    fill(this.owner, robot.name);
    const { pose, health, preview, sightings } = robot;
    const problems = [...(health?.problems ?? [])];
    if (robot.unreadable) problems.push(`${robot.unreadable} messages could not be read. Is the robot's release newer than this one?`);
    this.problems.show(robot, health && "health", null, problems.length && problems.map((text) => element("p", "notice warn", text)));

    this.#camera.show(preview, sightings);
    this.camera.title = preview ? "Camera" : "Bearings";
    this.camera.show(robot, preview ? "preview" : "sightings", null, (preview || sightings) && [outcomeKeys(preview ?? sightings)]);
    this.pose.show(robot, "pose", pose && badge(spoken(pose.state), toneOf(pose.state)), pose && [poseFigures(pose, robot.scene)]);
    this.health.show(robot, "health", health && badge(health.state, toneOf(health.state)), health && [healthTable(health)]);
    const { p50, p99, max } = health?.step_ms ?? {};
    const times = Object.entries({ median: p50, p99, longest: max }).map(([label, value]) => figure(label, `${brief(value)} ms`));
    this.steps.show(robot, "health", null, health && [figures(...times)]);
    this.#plotSteps(robot.steps);
    this.events.show(robot, null, null, robot.scene.events.length && [eventList(robot)]);
    this.counts.show(robot, "health", null, health && [countTable(health)]);
  }

  #plotSteps(steps) {
    const newest = steps.at(-1);
    if (newest === this.newestStep) return;
    this.newestStep = newest;
    const recent = steps.filter(([time]) => time >= newest[0] - STEP_HISTORY);
    const points = recent.map(([time, step]) => [time - newest[0], step]);
    const top = quantile(points.map(([, step]) => step), 0.95) || 1;
    this.chart.plot = {
      x: [-STEP_HISTORY, 0],
      y: [0, 1.5 * top],
      unit: [" s", " ms"],
      series: [{ kind: "area", colour: "estimate", points }],
    };
    this.chart.draw();
  }
}

function outcomeKeys({ counts }) {
  const keys = OUTCOMES.map((name, n) => element("span", "", swatch(name, n === 1 ? "dashed" : ""), `${counts[n]} ${name}`));
  return element("div", "keys", ...keys);
}

function poseFigures({ position, heading, heading_variance, covariance, attitude, state }, { unit, spatial }) {
  const sigma = (variance, factor, digits, suffix) =>
    state === "lost" ? "unknown" : `± ${fixed(factor * Math.sqrt(Math.max(variance, 0)), digits)}${suffix}`;
  const length = (name, axis, variance) => figure(`${name}, ${unit}`, fixed(position[axis], 2), sigma(variance, 1, 3, ""));
  const angle = (name, value, note) => figure(name, `${fixed(value * DEGREES, 1)}°`, note);
  const level = [length("x", 0, covariance[0]), length("y", 1, covariance[3]), angle("heading", heading, sigma(heading_variance, DEGREES, 2, "°"))];
  const tilted = spatial || position[2] ? [length("z", 2, covariance[5]), angle("roll", attitude[0]), angle("pitch", attitude[1])] : [];
  return figures(...level, ...tilted);
}

function healthTable({ devices, recording, map, integrity }) {
  const rows = devices.map(({ name, state, rates, reconnects }) => {
    const notes = rates.map(([stream, hertz]) => `${stream} ${fixed(hertz, 1)} Hz`);
    if (reconnects) notes.push(`${reconnects} reconnects`);
    return tableRow(name, element("div", "device", toned(state), element("div", "", ...notes.map((note) => element("div", "", note)))));
  });
  if (integrity) rows.unshift(tableRow("integrity", toned(integrity)));
  if (recording) {
    const free = recording.free_mb;
    rows.push(tableRow("log", toned(recording.state), recording.exact === false && " · has gaps"));
    const space = free === null ? "–" : free < 1000 ? `${brief(free)} MB free` : `${brief(free / 1000)} GB free`;
    rows.push(tableRow("disk", element("span", free !== null && free < LOW_DISK_MB ? "warn" : "", space)));
  }
  if (map && map.state !== "off") {
    rows.push(tableRow("map file", toned(map.state), map.saved_ago !== null && ` · saved ${duration(map.saved_ago)} ago`));
  }
  return table(...rows);
}

function countTable(health) {
  const counts = ["frames", "dropped_frames", "loop_closures", "relocalisations", "refused_clients"];
  const list = (pairs) => pairs.map(([name, value]) => element("div", "", `${name} ${value === null ? "unknown" : brief(value)}`));
  return table(
    ...counts.filter((name) => health[name] !== null).map((name) => tableRow(spoken(name), String(health[name]))),
    tableRow("rejected", ...(health.rejected.length ? list(health.rejected) : ["nothing"])),
    health.calibration.length > 0 && tableRow("learnt", ...list(health.calibration)),
    health.recording?.run && tableRow("run", health.recording.run.split("/").at(-1)),
  );
}

function eventList({ scene }) {
  const rows = scene.events.slice(-50).reverse().map(({ kind, heard, jump, turn }) => {
    const moved = Math.hypot(...jump);
    const note = moved || turn ? ` · ${fixed(moved, 2)} ${scene.unit}, ${fixed(turn * DEGREES, 1)}°` : "";
    return tableRow(heard, element("span", { lost: "bad", wheel_slip: "warn", sensor_moved: "warn" }[kind] ?? "", spoken(kind)), note);
  });
  return element("div", "events", table(...rows));
}
