// Draws what _page_data.py has prepared. Names are users' text: they reach the document
// only as textContent, and Plotly, which reads some tags, only through `plain`.
"use strict";

const byId = (id) => document.getElementById(id);
const { names, shares, layers, courses } = JSON.parse(byId("data").textContent);

const COLORS = { chosen: "#f5a35c", line: "#d9701a", other: "#e9edf1", overall: "#8795a1" };
const HUES = { relative: 209, found: 140 };
const LAYER_STEP = { parents: 1, children: -1, from: 0, to: 0 };
const CONFIG = { displayModeBar: false };
const N_MATCHES = 8;
const N_LISTED = 3; // of a found column's factors. A longer list would push the layers away.
const N_NAMES = { tile: 3, label: 5 };
const LONGEST_HOVER = 70; // characters
// In pixels:
const HEIGHTS = { loneTile: 48, bar: 22, barMargins: 60, course: 210 };
const CHARACTER_WIDTH = 7;
const LINE_HEIGHT = 14;
const TILE_CHARACTER_WIDTH = 5.5; // Plotly shrinks a tile's text to fit, so it may be tight.
const LEAST_NAMED_SIDE = 32; // of a tile; a smaller one shows only its number

// The chosen factor, and the column that a search has found, if any.
const state = { layer: 0, factor: 0, column: null };
let drawnWidth;

const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const percent = (share) => `${Number((100 * share).toPrecision(2))}%`;

function shorten(text, width) {
  const characters = [...text];
  return characters.length <= width ? text : `${characters.slice(0, width - 1).join("")}…`;
}

function element(tag, properties, ...children) {
  const result = Object.assign(document.createElement(tag), properties);
  result.append(...children);
  return result;
}

function topColumns(layer, factor) {
  const { ranked } = layers[layer].topics[factor];
  return ranked[Math.round(byId("relevance").value * (ranked.length - 1))];
}

const topNames = (layer, factor, n) => topColumns(layer, factor).slice(0, n).map((column) => names[column]);
const label = (layer, factor) => `#${factor} ${topNames(layer, factor, N_NAMES.label).join(", ")}`;

function plot(id, traces, layout) {
  const shared = {
    width: byId(id).clientWidth,
    font: { family: "system-ui, sans-serif", size: 12 },
    margin: { l: 0, r: 0, t: 0, b: 0 },
    hoverlabel: { bgcolor: "white" },
  };
  return Plotly.react(id, traces, { ...shared, ...layout }, CONFIG);
}

function choose(layer, factor) {
  Object.assign(state, { layer, factor });
  draw();
}

// Returns pairs of factor and percentage: of the found column, or else of relatives.
function marked(layer) {
  if (state.column !== null) return layers[layer].found[state.column];
  const { links } = layers[state.layer];
  if (layer === state.layer + 1) return links.parents[state.factor];
  if (layer === state.layer - 1) return links.children[state.factor];
  return [];
}

// Returns as much of a factor's names as a square of its tile's area has room for.
function tileText(layer, factor, area) {
  const side = Math.sqrt(area);
  if (side < LEAST_NAMED_SIDE) return `#${factor}`;
  const nLines = Math.min(Math.floor(side / LINE_HEIGHT), N_NAMES.tile);
  const nCharacters = Math.ceil(side / TILE_CHARACTER_WIDTH);
  return topNames(layer, factor, nLines).map((name) => plain(shorten(name, nCharacters))).join("<br>");
}

function drawLayer({ weights }, layer) {
  // A wider layer gets more room, but less for each of its factors.
  const height = Math.round(HEIGHTS.loneTile * Math.sqrt(weights.length));
  const area = height * byId("layers").clientWidth;
  const factors = [...weights.keys()];
  const isChosen = (factor) => layer === state.layer && factor === state.factor;
  const colors = factors.map(() => COLORS.other);
  if (layer === state.layer && state.column === null) colors[state.factor] = COLORS.chosen;
  const hue = state.column === null ? HUES.relative : HUES.found;
  for (const [factor, share] of marked(layer)) {
    // The root lets a small share show, and the darkest tile keeps its text legible.
    colors[factor] = `hsl(${hue}, 60%, ${Math.round(92 - 2.8 * Math.sqrt(share))}%)`;
  }
  const tiles = {
    type: "treemap",
    labels: factors.map(String),
    parents: factors.map(() => ""),
    values: weights,
    text: factors.map((factor) => tileText(layer, factor, area * weights[factor])),
    textinfo: "text",
    textposition: "middle center",
    textfont: { color: "#1f2933" },
    hovertext: factors.map((factor) => `${plain(shorten(label(layer, factor), LONGEST_HOVER))} (${percent(weights[factor])})`),
    hoverinfo: "text",
    marker: {
      colors,
      pad: { l: 0, r: 0, t: 0, b: 0 },
      line: { color: COLORS.line, width: factors.map((factor) => (isChosen(factor) ? 2 : 0)) },
    },
    pathbar: { visible: false },
  };
  plot(`layer-${layer}`, [tiles], { height });
}

function drawColumns() {
  const columns = topColumns(state.layer, state.factor);
  const { weights } = layers[state.layer].topics[state.factor];
  const ranks = [...columns.keys()];
  const bars = (name, values, color, width) => ({
    type: "bar",
    orientation: "h",
    name,
    x: columns.map((column) => values[column]),
    y: ranks,
    width,
    marker: { color },
    hovertext: columns.map((column) => `${plain(names[column])}: ${percent(values[column])} ${name}`),
    hoverinfo: "text",
  });
  // A name may take up to half of the width.
  const nCharacters = Math.floor(byId("columns").clientWidth / 2 / CHARACTER_WIDTH);
  const ticktext = columns.map((column) => plain(shorten(names[column], nCharacters)));
  const traces = [bars("of this factor", weights, COLORS.chosen, 0.8), bars("of all data", shares, COLORS.overall, 0.25)];
  plot("columns", traces, {
    height: HEIGHTS.barMargins + HEIGHTS.bar * columns.length,
    barmode: "overlay",
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    xaxis: { tickformat: ".2~p", nticks: 6, automargin: true, fixedrange: true },
    yaxis: { tickvals: ranks, ticktext, range: [columns.length - 0.5, -0.5], ticks: "outside", tickcolor: "white", automargin: true, fixedrange: true },
  });
}

function drawCourse() {
  byId("course-note").textContent = courses ? courses.note : "This model has kept no states of its training rows.";
  if (!courses) return;
  const line = {
    x: courses.kind === "category" ? courses.times.map(plain) : courses.times,
    y: courses.theta[state.layer][state.factor],
    mode: courses.times.length > 1 ? "lines" : "markers",
    line: { color: COLORS.line, width: 1.5 },
    fill: "tozeroy",
    fillcolor: "#fdebd9",
  };
  plot("course", [line], {
    height: HEIGHTS.course,
    hovermode: "x",
    margin: { l: 0, r: 12, t: 8, b: 0 },
    xaxis: { type: courses.kind, automargin: true },
    yaxis: { rangemode: "tozero", automargin: true, fixedrange: true },
  });
}

function link(layer, factor, share, text) {
  const button = element("button", { className: "link", title: text, onclick: () => choose(layer, factor) });
  button.append(element("b", { textContent: `${share}% ` }), text);
  button.style.setProperty("--share", `${share}%`);
  return button;
}

function drawLinks() {
  for (const [kind, step] of Object.entries(LAYER_STEP)) {
    const pairs = layers[state.layer].links[kind]?.[state.factor];
    const layer = state.layer + step;
    const text = (factor) => (step === 0 && factor === state.factor ? "itself" : label(layer, factor));
    byId(kind).parentElement.hidden = !pairs;
    byId(kind).replaceChildren(...(pairs ?? []).map(([factor, share]) => link(layer, factor, share, text(factor))));
  }
}

// The list reaches the factors whose tiles are too small to click, and serves a keyboard.
function drawList() {
  const groups = layers.map(({ weights }, layer) => {
    const options = weights.map((weight, factor) =>
      new Option(`layer ${layer}, ${label(layer, factor)} (${percent(weight)})`, `${layer} ${factor}`));
    return element("optgroup", { label: `Layer ${layer}` }, ...options);
  });
  byId("factor").replaceChildren(...groups);
  byId("factor").value = `${state.layer} ${state.factor}`;
}

// Returns the columns whose names hold the query: an equal name, then the commonest.
function matches() {
  const query = byId("search").value.trim().toLowerCase();
  if (!query) return [];
  const isEqual = (column) => names[column].toLowerCase() === query;
  const columns = [...names.keys()].filter((column) => names[column].toLowerCase().includes(query));
  return columns.sort((a, b) => isEqual(b) - isEqual(a) || shares[b] - shares[a]).slice(0, N_MATCHES);
}

// Marks a column's factors, and goes to the bottom one that has the most of it.
function find(column) {
  state.column = column;
  const largest = column === null ? undefined : layers[0].found[column][0];
  if (largest) choose(0, largest[0]);
  else draw();
}

function drawSearch() {
  const buttons = matches().map((column) =>
    element("button", { textContent: names[column], ariaPressed: column === state.column, onclick: () => find(column) }));
  const isUnknown = !buttons.length && byId("search").value.trim();
  byId("matches").replaceChildren(...(isUnknown ? ["No column has that in its name."] : buttons));
  const isFound = state.column !== null;
  const pairs = isFound ? layers[0].found[state.column].slice(0, N_LISTED) : [];
  byId("found").replaceChildren(...pairs.map(([factor, share]) => link(0, factor, share, label(0, factor))));
  byId("legend").textContent = isFound
    ? `The greener a factor, the more of “${names[state.column]}” it accounts for. The list is of layer 0.`
    : "Click a factor. Its area is its weight, and its parents and children turn blue.";
}

function draw() {
  drawnWidth = document.body.clientWidth;
  byId("relevance-value").value = Number(byId("relevance").value).toFixed(1);
  drawSearch();
  drawList();
  drawLinks();
  layers.forEach(drawLayer);
  drawColumns();
  drawCourse();
}

layers.forEach(({ weights }, layer) => {
  const role = layer ? `mixes of layer ${layer - 1}` : "mixes of the columns";
  const note = element("span", { className: "note", textContent: `${weights.length} ${role}` });
  byId("layers").prepend(element("h2", {}, `Layer ${layer} `, note), element("div", { id: `layer-${layer}` }));
});
draw();

layers.forEach((_, layer) =>
  byId(`layer-${layer}`).on("plotly_treemapclick", ({ points: [point] }) => {
    if (point.label) choose(layer, Number(point.label));
    return false; // Otherwise Plotly would zoom into the tile.
  }));
byId("factor").onchange = () => choose(...byId("factor").value.split(" ").map(Number));
byId("relevance").oninput = draw;
byId("search").oninput = () => find(matches()[0] ?? null);

// The charts follow the page's width, and a notebook's frame follows its height.
new ResizeObserver(() => {
  if (window.frameElement) window.frameElement.height = document.documentElement.offsetHeight + 1;
  if (document.body.clientWidth !== drawnWidth) requestAnimationFrame(draw);
}).observe(document.body);
