// The report's map and charts. Pointing at a time, in a chart or a table, shows it in all of them.
import { Chart } from "./chart.js";
import { element, swatch } from "./dom.js";
import { MapView } from "./map_view.js";
import { Scene } from "./scene.js";

const run = JSON.parse(document.getElementById("data").textContent);
const runScene = Object.assign(new Scene(), { paths: run.paths, events: run.events, unit: run.unit, spatial: run.spatial });
runScene.changeLandmarks({ rows: run.landmarks });
for (const tile of run.tiles) runScene.addTile(tile);
const runMap = new MapView(document.querySelector(".map"), runScene, false);
const timeCharts = [];

function placeRobot(time) {
  const after = run.stamps.findIndex(([stamp]) => stamp >= time);
  const index = after < 0 ? run.stamps.length - 1 : after;
  if (index < 0) return;
  runScene.robot = { position: run.paths.estimate[index].slice(0, 3), heading: run.stamps[index][1] };
  runMap.redraw();
}

function showTime(time) {
  for (const chart of timeCharts) chart.point(time);
  placeRobot(time);
}

for (const node of document.querySelectorAll("[data-plot]")) {
  const plot = run.plots[node.dataset.plot];
  const named = plot.series.filter((series) => series.label);
  const keys = named.map(({ colour, kind, label }) => element("span", "", swatch(colour, kind === "line" ? "" : "block"), label));
  if (named.length > 1) node.previousElementSibling.append(element("span", "keys", ...keys));
  if (plot.timed) timeCharts.push(new Chart(node, { ...plot, marks: run.marks }, showTime));
  else new Chart(node, plot);
}
for (const row of document.querySelectorAll("[data-time]")) {
  row.addEventListener("click", () => {
    showTime(Number(row.dataset.time));
    runMap.canvas.scrollIntoView({ behavior: "smooth", block: "center" });
  });
}
placeRobot(Infinity);
