// What the explorer and the sweep's surfaces share. Users' text only ever goes in as textContent,
// or through `plain` where Plotly would read it as markup.
"use strict";

const INK = "#1d2329", FAINT = "#e5e8ec", GREY = "#8b949e";
const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const LOOK = {
  font: { family: "system-ui, sans-serif", size: 11, color: INK },
  showlegend: false,
  paper_bgcolor: "#fff",
  plot_bgcolor: "#fff",
};

const plain = (text) => String(text).replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const FORMATS = {
  "": new Intl.NumberFormat("en-US", { maximumSignificantDigits: 5 }),
  price: new Intl.NumberFormat("en-US", { maximumSignificantDigits: 7 }),
  money: new Intl.NumberFormat("en-US", {
    maximumFractionDigits: 0, maximumSignificantDigits: 3, roundingPriority: "morePrecision",
  }),
  percent: new Intl.NumberFormat("en-US", { style: "percent", minimumFractionDigits: 2, signDisplay: "negative" }),
};

const shown = (value, unit = "") => (Number.isFinite(value) ? FORMATS[unit].format(value + 0) : "");

// The page's data, with each place in the buffer replaced by its array.
async function unpacked() {
  const text = atob(document.getElementById("numbers").textContent);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer()), words = planes.length / 4;
  const { buffer } = planes.map((_, at) => planes[(at % 4) * words + (at >> 2)]);
  return JSON.parse(document.getElementById("data").textContent, (_, value) =>
    value?.offset === undefined
      ? value
      : new (value.width === 8 ? Float64Array : Float32Array)(buffer, value.offset, value.count));
}

addEventListener("DOMContentLoaded", async () => {
  const { explorer, surfaces } = await unpacked();
  await Promise.all(Object.entries(surfaces).map(([name, cells]) => drawSurface(name, cells)));
  if (explorer) await new Explorer(explorer).show(0);
  document.body.dataset.ready = "";
});
