// The live page: a tab and a map for each robot, and cards for the chosen one.
import { Cards, badge } from "./cards.js";
import { button, element, fill, press } from "./dom.js";
import { MapView } from "./map_view.js";
import { duration } from "./numbers.js";
import { Robot } from "./robot.js";
import { Stream } from "./stream.js";

const [tabBar, stage] = [document.querySelector("nav"), document.querySelector("main")];
const cards = new Cards(document.querySelector("aside"));
const allTab = button("All", "Every robot side by side", () => choose(chosen, true));
let panes = [];
let listed = "";
let chosen = 0;
let showsAll = true;

class Pane {
  constructor(description, index) {
    this.robot = new Robot(description);
    this.node = element("section", "map");
    this.map = new MapView(this.node, this.robot.scene, true);
    [this.caption, this.alarm] = [element("div", "caption"), element("div", "alarm")];
    this.alarm.setAttribute("role", "alert");
    this.node.append(this.caption, this.alarm);
    this.node.addEventListener("pointerdown", () => choose(index, showsAll));
    this.state = element("span");
    this.tab = button(element("span", "name", description.name), description.address, () => choose(index, false));
    this.tab.append(this.state);
  }

  refresh(changed) {
    const { robot, alarm } = this;
    const { tone, word, stale, title, detail } = robot.verdict(stream.connected);
    fill(this.state, badge(word, tone));
    this.node.classList.toggle("stale", Boolean(stale));
    Object.assign(alarm, { hidden: !title, className: `alarm ${tone}` });
    fill(alarm, element("strong", "", title), detail);

    const age = robot.age("map");
    const facts = [robot.health?.pipeline, age < Infinity && `${robot.scene.landmarks.size} landmarks`];
    const oldMap = !stale && age < Infinity && robot.isStale("map") && element("span", "bad", `STALE map, ${duration(age)} old`);
    fill(this.caption, element("strong", "", robot.name), element("span", "faint", facts.filter(Boolean).join(" · ")), oldMap);

    const current = stale || !robot.isStale("sightings") ? robot.sightings : null;
    if (changed || current !== robot.scene.sightings) this.map.redraw(true);
    robot.scene.sightings = current;
    return word;
  }
}

function choose(index, all) {
  [chosen, showsAll] = [index, all];
  stream.watchCamera(index);
  stage.classList.toggle("several", all && panes.length > 1);
  press(allTab, all);
  panes.forEach((pane, n) => {
    pane.node.hidden = !all && n !== index;
    pane.node.classList.toggle("chosen", n === index);
    press(pane.tab, !all && n === index);
  });
  refresh();
}

function refresh(changed = new Set()) {
  if (!panes.length) return;
  const words = panes.map((pane, n) => pane.refresh(changed.has(n)));
  cards.show(panes[chosen].robot, showsAll && panes.length > 1);
  document.title = `${words[chosen]} · ${panes[chosen].robot.name} · robot-runtime`;
}

function receive({ robots, news }) {
  if (robots && JSON.stringify(robots) !== listed) {
    listed = JSON.stringify(robots);
    panes = robots.map((description, index) => new Pane(description, index));
    stage.replaceChildren(...panes.map((pane) => pane.node));
    tabBar.replaceChildren(...(panes.length > 1 ? [allTab] : []), ...panes.map((pane) => pane.tab));
    choose(0, true);
  }
  const changed = new Set();
  for (const [index, channel, anew, items] of news) {
    panes[index].robot.take(channel, anew, items);
    if (!["status", "health", "steps", "preview"].includes(channel)) changed.add(index);
  }
  refresh(changed);
}

const stream = new Stream(receive);
setInterval(refresh, 500);
