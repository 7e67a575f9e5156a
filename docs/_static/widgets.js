// Replays the widgets that docs/widget_frames.py recorded in RECORDINGS, in place of their still pictures.
"use strict";

const SIDE = 1000;
const PLOT = { left: 66, right: 12, top: 8, bottom: 42, width: 282 }; // a panel's margins, and the width within
const STRETCH = 1.2; // panels are narrower here than in a notebook, and would otherwise be too flat
const pageX = x => PLOT.left + (x * PLOT.width) / SIDE;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function drawMark(mark, points) {
  if (mark.fill) return svg("polygon", { points: points.join(" "), fill: mark.fill });
  const pen = { stroke: mark.colour, "stroke-width": 1.2 * mark.width, "stroke-dasharray": mark.dash };
  const dots = mark.dots ? points.map(([cx, cy]) => svg("circle", { cx, cy, r: mark.dots })) : [];
  return svg("g", { fill: mark.colour }, svg("polyline", { points: points.join(" "), fill: "none", ...pen }), ...dots);
}

function drawAxes({ x, y }, pageY) {
  const bottom = pageY(SIDE);
  const tickMarks = [
    ...x.ticks.map(([at]) => `M${pageX(at)},${bottom}v4`),
    ...y.ticks.map(([at]) => `M${PLOT.left},${pageY(at)}h-4`),
  ];
  const frame = `M${PLOT.left},${PLOT.top}V${bottom}H${pageX(SIDE)}`;
  return [
    svg("path", { d: frame + tickMarks.join(""), fill: "none", stroke: "#444" }),
    ...x.ticks.map(([at, text]) => svg("text", { x: pageX(at), y: bottom + 17 }, text)),
    ...y.ticks.map(([at, text]) => svg("text", { x: PLOT.left - 6, y: pageY(at) + 4, class: "end" }, text)),
    svg("text", { x: pageX(SIDE / 2), y: bottom + 36 }, x.label),
    svg("text", { transform: `translate(11,${pageY(SIDE / 2)}) rotate(-90)` }, y.label),
  ];
}

function drawKey(mark) {
  const sample = mark.fill ? [[0, 1], [22, 1], [22, 9], [0, 9]] : [[0, 5], [22, 5]];
  return html("span", {}, svg("svg", { width: 22, height: 10 }, drawMark({ ...mark, dots: 0 }, sample)), mark.label);
}

function drawPanel(panel, allMarks) {
  const height = STRETCH * panel.aspect * PLOT.width;
  const pageY = y => PLOT.top + (y * height) / SIDE;
  const marks = panel.marks.map(number => allMarks[number]);
  const placed = mark => mark.points.split(" ").map(pair => pair.split(",")).map(([x, y]) => [pageX(x), pageY(y)]);
  const box = [PLOT.left, PLOT.top, PLOT.width, height];
  const viewBox = `0 0 ${pageX(SIDE) + PLOT.right} ${pageY(SIDE) + PLOT.bottom}`;
  const clipped = { x: box[0], y: box[1], width: box[2], height: box[3], viewBox: box.join(" ") };
  const picture = svg(
    "svg",
    { viewBox, role: "img", "aria-label": `${panel.y.label} against ${panel.x.label}` },
    svg("svg", clipped, ...marks.map(mark => drawMark(mark, placed(mark)))),
    ...drawAxes(panel, pageY),
  );
  const keys = html("div", { class: "keys" }, ...marks.filter(mark => mark.label).map(drawKey));
  return html("div", { class: "panel" }, html("b", {}, panel.title), picture, keys);
}

// Gives a control's label and input. The input's value is a position in control.values.
function makeControl(control) {
  const options = control.values.map((text, value) => html("option", { value }, text));
  const input = control.slider
    ? html("input", { type: "range", max: options.length - 1, "aria-label": control.label })
    : html("select", { "aria-label": control.label }, ...options);
  input.value = control.start;
  const label = html("label", {}, control.label, input);
  if (control.slider) {
    const readout = label.appendChild(html("span", { class: "readout" }));
    const follow = () => input.setAttribute("aria-valuetext", (readout.textContent = control.values[input.value]));
    input.addEventListener("input", follow);
    follow();
  }
  return { label, input };
}

function replay({ controls, frames, panels, marks }) {
  const made = controls.map(makeControl);
  const [pictures, caption] = [html("div", { class: "panels" }), html("div", { role: "status" })];
  function show() {
    const number = made.reduce((sum, { input }, at) => sum * controls[at].values.length + Number(input.value), 0);
    pictures.replaceChildren(...frames[number].panels.map(panel => drawPanel(panels[panel], marks)));
    caption.innerHTML = frames[number].caption; // the widget has escaped it
  }
  const row = html("div", { class: "controls" }, ...made.map(control => control.label));
  row.addEventListener("input", show);
  show();
  return html("div", { class: "replayed" }, row, pictures, caption);
}

document.addEventListener("DOMContentLoaded", () => {
  for (const [name, recording] of Object.entries(RECORDINGS)) {
    for (const still of document.querySelectorAll(`figure.replay-${name.toLowerCase()} img`)) {
      still.replaceWith(filled(replay(recording), { role: "group", "aria-label": still.alt }, []));
    }
  }
});
