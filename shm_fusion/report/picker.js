// Drawing regions and a known length on the first frame. `settings` comes from vision_picker.py.
// In the picture, a pixel spans from its number to the next; in a rig, its centre is its number.
const SMALLEST_PX = 6;
const COLOURS = {region: "#3cdc3c", fixed: "#28aaff", length: "#ffe600"};
const SCALES = ["scale", "target_size", "plane"];
const [width, height] = settings.size;
const root = document.getElementById("picker");
const find = selector => root.querySelector(selector);
const svg = find("svg");
const regions = settings.regions;
let length = settings.length;
let view = {x: 0, y: 0, zoom: 1};
let drag = null;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const list = values => `[${values.join(", ")}]`;
const quoted = word => /^[\w.,=:/-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;

function placeOf(event) {
  const {x, y} = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  return [clamp(x, 0, width), clamp(y, 0, height)];
}

function boxOf(from, to) {
  const [x0, y0, x1, y1] = [...from, ...to].map(Math.round);
  return [Math.min(x0, x1), Math.min(y0, y1), Math.abs(x1 - x0), Math.abs(y1 - y0)];
}

function zoom(factor, [x, y]) {
  const next = clamp(view.zoom * factor, 1, 64);
  const kept = view.zoom / next;
  view = {x: x - (x - view.x) * kept, y: y - (y - view.y) * kept, zoom: next};
  draw();
}

function mark(tag, attributes, text = "") {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  find(".marks").append(element);
}

function draw() {
  const [w, h] = [width / view.zoom, height / view.zoom];
  view.x = clamp(view.x, 0, width - w);
  view.y = clamp(view.y, 0, height - h);
  svg.setAttribute("viewBox", `${view.x} ${view.y} ${w} ${h}`);
  find(".marks").replaceChildren();
  const letters = 14 / svg.getScreenCTM().a;
  for (const {name, box: [x, y, across, down], fixed} of [...regions, ...(drag?.region ? [drag.region] : [])]) {
    mark("rect", {x, y, width: across, height: down, stroke: COLOURS[fixed ? "fixed" : "region"]});
    mark("text", {x, y: y > letters ? y - letters / 3 : y + down + letters, "font-size": letters}, name);
  }
  const ends = (drag?.ends ?? length?.pixels)?.map(end => end.map(value => value + 0.5));
  if (ends) {
    mark("polyline", {points: ends.join(" "), stroke: COLOURS.length});
    for (const [cx, cy] of ends) mark("circle", {cx, cy, r: letters / 2, stroke: COLOURS.length});
  }
}

function problem() {
  const names = regions.map(region => region.name);
  const bad = names.find(name => !/^[\p{L}\p{N}_][\p{L}\p{N}_ -]*$/u.test(name));
  if (bad !== undefined) return `The name "${bad}" may hold only letters, digits, space, _ and -.`;
  if (new Set(names).size < names.length) return "Two regions have one name.";
  if (length && !(length.metres > 0)) return "Give the known length in metres.";
  if (new Set(regions.map(region => region.distance > 0)).size > 1) return "Give every region's distance, or none.";
  return "";
}

function write() {
  const keys = {...settings.kept};
  const name = region => JSON.stringify(region.name);
  const fixed = regions.filter(region => region.fixed);
  if (fixed.length) keys.fixed = list(fixed.map(name));
  if (regions.length && regions.every(region => region.distance > 0)) {
    keys.distances = `{${regions.map(region => `${name(region)}: ${region.distance}`).join(", ")}}`;
  }
  if (length?.metres > 0) {
    for (const key of SCALES) delete keys[key];
    keys.length = `{pixels: ${list(length.pixels.map(list))}, metres: ${length.metres}}`;
  }
  const words = [
    ...regions.flatMap(region => ["--roi", `${region.name}=${region.box}`]),
    ...Object.entries(keys).flatMap(([key, value]) => ["--set", `camera.${key}=${value}`]),
  ];
  find("#command").value = [settings.command, ...words.map(quoted), "-o picked"].join(" ");
  find("#rig").value = [
    ...Object.entries(settings.stretch).map(([key, value]) => `${key}: ${value}`),
    "camera:",
    `  source: ${settings.source}`,
    ...(regions.length ? ["  targets:"] : []),
    ...regions.map(region => `    ${name(region)}: ${list(region.box)}`),
    ...Object.entries(keys).map(([key, value]) => `  ${key}: ${value}`),
    "",
  ].join("\n");
  find("[role=status]").textContent = problem();
}

function field(label, type, value, change) {
  const input = Object.assign(document.createElement("input"), {type, value: value ?? "", step: "any"});
  input.oninput = () => {
    change(type === "number" ? input.valueAsNumber : input.value.trim());
    draw();
    write();
  };
  const element = document.createElement("label");
  element.append(`${label} `, input);
  return element;
}

function row(parts, remove) {
  const button = Object.assign(document.createElement("button"), {textContent: "Remove"});
  button.onclick = () => {
    remove();
    refresh();
  };
  const element = Object.assign(document.createElement("div"), {className: "row"});
  element.append(...parts, button);
  find("#picks").append(element);
}

function refresh() {
  find("#picks").replaceChildren();
  regions.forEach((region, k) => row([
    field(region.fixed ? "Fixed name" : "Name", "text", region.name, name => region.name = name),
    field("Distance, m (optional)", "number", region.distance, metres => region.distance = metres),
    list(region.box),
  ], () => regions.splice(k, 1)));
  if (length) {
    row([field("Length, m", "number", length.metres, metres => length.metres = metres)], () => length = null);
  }
  draw();
  write();
}

function freeName(stem) {
  let number = 1;
  while (regions.some(region => region.name === stem + number)) number++;
  return stem + number;
}

svg.onpointerdown = event => {
  event.preventDefault();
  svg.setPointerCapture(event.pointerId);
  drag = {from: placeOf(event), tool: event.button ? "pan" : find("[name=tool]:checked").value};
};
svg.onpointermove = event => {
  const to = placeOf(event);
  find("#pointer").textContent = `x ${Math.floor(to[0])}, y ${Math.floor(to[1])}`;
  if (!drag) return;
  if (drag.tool === "pan") {
    view.x += drag.from[0] - to[0];
    view.y += drag.from[1] - to[1];
  } else if (drag.tool === "length") {
    drag.ends = [drag.from, to].map(end => end.map(value => Math.round(10 * value - 5) / 10));
  } else {
    const fixed = drag.tool === "fixed";
    drag.region = {name: freeName(fixed ? "fixed" : "region"), box: boxOf(drag.from, to), fixed};
  }
  draw();
};
svg.onpointerup = () => {
  const {region, ends} = drag ?? {};
  const small = region && Math.min(...region.box.slice(2)) < SMALLEST_PX;
  drag = null;
  if (region && !small) regions.push(region);
  if (ends) length = {pixels: ends, metres: length?.metres};
  refresh();
  if (small) find("[role=status]").textContent = `A region needs ${SMALLEST_PX} px each way.`;
};
svg.oncontextmenu = event => event.preventDefault();
svg.addEventListener("wheel", event => {
  if (!event.ctrlKey && view.zoom === 1) return;  // the page scrolls on
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.25 : 0.8, placeOf(event));
}, {passive: false});
for (const button of root.querySelectorAll("[data-zoom]")) {
  button.onclick = () => zoom(+button.dataset.zoom, [view.x + width / view.zoom / 2, view.y + height / view.zoom / 2]);
}
for (const button of root.querySelectorAll("[data-copy]")) {
  button.onclick = () => {
    const text = find(`#${button.dataset.copy}`);
    text.select();  // where the clipboard is closed to a file, the user can still copy it
    navigator.clipboard?.writeText(text.value).catch(() => {});
  };
}
for (const [key, value] of Object.entries({width, height})) find("image").setAttribute(key, value);
svg.style.aspectRatio = `${width} / ${height}`;
refresh();
