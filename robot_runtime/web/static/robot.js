// One robot as the page knows it, and how far that can be trusted.
import { duration } from "./numbers.js";
import { Scene } from "./scene.js";

const STATE_TONES = { tracking: "good", sound: "good", failed: "bad", ok: "good", recording: "good", kept: "good", lost: "bad", absent: "bad", silent: "bad", hung: "bad", off: "", frozen: "" };

export function toneOf(state) {
  return Object.hasOwn(STATE_TONES, state) ? STATE_TONES[state] : "warn";
}

export function spoken(state) {
  return state.replaceAll("_", " ");
}

export class Robot {
  scene = new Scene();
  pose = null;
  health = null;
  preview = null;
  sightings = null;
  steps = [];
  #status = { ages: {}, patience: {}, trouble: null, unreadable: 0 };
  #statusAt = 0;

  constructor({ name, address }) {
    Object.assign(this, { name, address });
  }

  /** With `anew`, the items replace all that the channel has brought before. */
  take(channel, anew, items) {
    const { scene } = this;
    if (channel === "path") {
      if (anew) scene.paths = { reckoning: [], estimate: [] };
      for (const [x, y, z, wheelsX, wheelsY, wheelsZ, begins] of items) {
        scene.paths.estimate.push([x, y, z, begins]);
        scene.paths.reckoning.push([wheelsX, wheelsY, wheelsZ, begins]);
      }
    } else if (channel === "map") {
      if (anew) scene.landmarks.clear();
      if (anew && !items.length) scene.spatial = false;
      for (const item of items) scene.changeLandmarks(item);
    } else if (channel === "grid") {
      if (anew) scene.tiles.clear();
      for (const tile of items) scene.addTile(tile);
    } else if (channel === "events") {
      scene.events = anew ? items : [...scene.events, ...items];
    } else if (channel === "steps") {
      this.steps = anew ? items : [...this.steps, ...items];
    } else if (channel === "status") {
      [this.#status, this.#statusAt] = [items[0], performance.now()];
    } else {
      this[channel] = items.at(-1) ?? null;
    }
    scene.robot = this.pose;
    scene.unit = this.pose?.scale_free ? "units" : "m";
  }

  get unreadable() {
    return this.#status.unreadable;
  }

  /** Seconds since a topic last came. It grows even while the monitor itself is silent. */
  age(topic) {
    return (this.#status.ages[topic] ?? Infinity) + (performance.now() - this.#statusAt) / 1000;
  }

  isStale(topic) {
    return this.age(topic) > (this.#status.patience[topic] ?? 0);
  }

  /** The `word` for its tab, and if anything is amiss, the `title` and `detail` of a banner. */
  verdict(connected) {
    const { trouble } = this.#status;
    const silence = Math.min(...["pose", "health", "map"].map((topic) => this.age(topic)));
    const stale = (title, detail) => ({ tone: "bad", word: "STALE", stale: true, title: `STALE: ${title}`, detail });
    if (!connected) {
      if (this.health?.state === "stopping") return stale("the run has ended", "The daemon and the monitor have both stopped.");
      return stale("the monitor does not answer", "Start robot-runtime monitor --web again. This page reconnects by itself.");
    }
    if (silence === Infinity) {
      return trouble
        ? { tone: "bad", word: "unreachable", stale: true, title: "No data from this robot", detail: trouble }
        : { tone: "warn", word: "connecting", title: "Connecting…", detail: this.address };
    }
    if (this.isStale("pose") && this.isStale("health")) {
      const stopped = this.health?.state === "stopping" && "The daemon has stopped. This page goes on when it starts again.";
      const age = Math.min(this.age("pose"), this.age("health"));
      return stale(age < Infinity ? `no data for ${duration(age)}` : "no pose yet", stopped || trouble || "Reconnecting.");
    }
    const problems = this.health?.problems.join(". ");
    if (!this.pose) {
      const compiling = this.health?.estimator === "compiling" && "It is loading its kernels. The first time takes a minute or two.";
      return { tone: "warn", word: "starting", title: "No pose yet", detail: compiling || problems };
    }
    if (this.isStale("pose")) return stale(`no pose for ${duration(this.age("pose"))}`, problems);
    if (this.pose.state === "lost") {
      return { tone: "bad", word: "lost", title: "Lost", detail: "The robot is looking for its place on the map. Do not trust its position." };
    }
    if (this.pose.state === "tracking" && this.health?.state === "degraded") return { tone: "warn", word: "degraded" };
    return { tone: toneOf(this.pose.state), word: spoken(this.pose.state) };
  }
}
