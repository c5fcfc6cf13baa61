// Starts the page's scripts, and holds what the explorer and the sweep's surfaces share.
// Users' text only ever goes in as textContent, or through `escapeMarkup` where Plotly would read
// it as markup.
"use strict";

const INK = "#1d2329";
const FAINT = "#e5e8ec";
const GREY = "#8b949e";

const PLOT_CONFIG = {
  displayModeBar: false,
  responsive: true,
  doubleClick: false,
  showTips: false,
};
const BASE_LAYOUT = {
  font: { family: "system-ui, sans-serif", size: 11, color: INK },
  showlegend: false,
  paper_bgcolor: "#fff",
  plot_bgcolor: "#fff",
};

// By the unit of a value.
const NUMBER_FORMATS = {
  "": new Intl.NumberFormat("en-US", { maximumSignificantDigits: 5 }),
  price: new Intl.NumberFormat("en-US", { maximumSignificantDigits: 7 }),
  money: new Intl.NumberFormat("en-US", {
    maximumFractionDigits: 0,
    maximumSignificantDigits: 3,
    roundingPriority: "morePrecision",
  }),
  percent: new Intl.NumberFormat("en-US", {
    style: "percent",
    minimumFractionDigits: 2,
    signDisplay: "negative",
  }),
};

// Formats a number in its unit. NaN and infinity are left blank, and adding zero turns -0 into 0.
function formatNumber(value, unit = "") {
  return Number.isFinite(value) ? NUMBER_FORMATS[unit].format(value + 0) : "";
}

// Escapes the characters that Plotly would read as HTML, or as part of a template.
function escapeMarkup(text) {
  return String(text).replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
}

// Creates a DOM element with the given properties and children.
function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// Returns the page's JSON data, with a typed array in place of each {offset, count, width}.
// This reverses explorer/_packing.py.
async function unpackData() {
  const binary = atob(document.getElementById("numbers").textContent);
  const compressed = new Uint8Array(binary.length);
  for (let index = 0; index < binary.length; index++) compressed[index] = binary.charCodeAt(index);
  const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());

  // The planes hold the first bytes of all 4-byte words, then the second bytes, and so on.
  const wordCount = planes.length / 4;
  const { buffer } = planes.map((_, index) => planes[(index % 4) * wordCount + (index >> 2)]);

  return JSON.parse(document.getElementById("data").textContent, (_, value) => {
    if (value?.offset === undefined) return value;
    const ArrayType = value.width === 8 ? Float64Array : Float32Array;
    return new ArrayType(buffer, value.offset, value.count);
  });
}

addEventListener("DOMContentLoaded", async () => {
  const { explorer, surfaces } = await unpackData();
  await Promise.all(Object.entries(surfaces).map(([name, cells]) => drawSurface(name, cells)));
  if (explorer) await new Explorer(explorer).showView(0);
  document.body.dataset.ready = ""; // Marks that everything has been drawn.
});
