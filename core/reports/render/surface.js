// Draws a sweep's Sharpe ratios over one or two settings, in place of the picture of them.
// `cells` comes from explorer/_cells.py.

// A line with this many points has no marker on each.
const CROWDED_POINTS = 200;
const PIXELS_PER_X_TICK = 80;
const MAX_Y_TICKS = 9;

// Returns the hover text of one cell: the settings and the metrics of its best run.
function cellText(cells, cell) {
  const settings = cells.settings.map(
    ({ name, labels, codes }) => `${name} ${labels[codes[cell]]}`,
  );
  const sharpe = cells.sharpe[cell];
  const metrics = [
    `Sharpe ${Number.isFinite(sharpe) ? sharpe.toFixed(2) : "none"}`,
    `Return ${formatNumber(cells.total_return[cell], "percent")}`,
    `Drawdown ${formatNumber(cells.max_drawdown[cell], "percent")}`,
    `Trades ${cells.trades[cell]}`,
  ];
  return [...settings, ...metrics].map(escapeMarkup).join("<br>");
}

// Returns Plotly's layout for one axis of the grid. `places` are indices along that axis.
function gridAxis({ name, places, labels }, maxTicks) {
  const step = Math.ceil(places.length / maxTicks);
  const hasTick = (_, index) => index % step === 0;
  return {
    title: { text: escapeMarkup(name) },
    tickvals: places.filter(hasTick),
    ticktext: labels.filter(hasTick).map(escapeMarkup),
    automargin: true,
    zeroline: false,
    showgrid: false,
    fixedrange: true,
  };
}

// Returns the trace for two settings. The cells come column by column, and Plotly wants rows.
function heatmapTrace(xAxis, yAxis, sharpes, texts) {
  const rowCount = yAxis.places.length;
  const toRows = (flat) =>
    yAxis.places.map((_, row) => xAxis.places.map((_, column) => flat[column * rowCount + row]));
  return {
    type: "heatmap",
    x: xAxis.places,
    y: yAxis.places,
    z: toRows(sharpes),
    text: toRows(texts),
    hoverinfo: "text",
    zmid: 0,
    colorscale: [[0, "#b2182b"], [0.5, "#f7f7f7"], [1, "#2166ac"]],
    colorbar: { thickness: 10, outlinewidth: 0, xpad: 2, title: { text: "Sharpe", side: "right" } },
  };
}

// Returns the trace for one setting: a line of its Sharpe ratios.
function curveTrace(xAxis, sharpes, texts) {
  return {
    x: xAxis.places,
    y: sharpes,
    text: texts,
    hoverinfo: "text",
    mode: sharpes.length < CROWDED_POINTS ? "lines+markers" : "lines",
    line: { color: "#0072B2" },
  };
}

// Replaces the picture in the figure of the chart `name` with a plot that can be hovered over.
function drawSurface(name, cells) {
  const figure = document.getElementById(`chart-${name}`);
  const plot = element("div", { className: "surface" });
  figure.firstElementChild.replaceWith(element("h3", { textContent: cells.title }), plot);
  if (cells.note) figure.append(element("p", { className: "quiet", textContent: cells.note }));

  const [xAxis, yAxis] = cells.axes; // With one setting, there is no yAxis.
  const sharpes = Array.from(cells.sharpe);
  const texts = sharpes.map((_, cell) => cellText(cells, cell));
  const trace = yAxis
    ? heatmapTrace(xAxis, yAxis, sharpes, texts)
    : curveTrace(xAxis, sharpes, texts);
  const star = {
    x: [cells.best[0]],
    y: [cells.best[1]],
    mode: "markers",
    hoverinfo: "skip",
    cliponaxis: false,
    marker: { symbol: "star", size: 13, color: "#F0E442", line: { color: INK, width: 1 } },
  };

  const sharpeAxis = { title: { text: "Sharpe ratio" }, gridcolor: FAINT, fixedrange: true };
  const layout = {
    ...BASE_LAYOUT,
    margin: { l: 40, r: 8, t: 8, b: 40 },
    dragmode: false,
    hovermode: yAxis ? "closest" : "x unified",
    hoverlabel: { bgcolor: "#fff", font: { color: INK } },
    xaxis: {
      ...gridAxis(xAxis, plot.clientWidth / PIXELS_PER_X_TICK),
      unifiedhovertitle: { text: " " },
    },
    yaxis: yAxis ? gridAxis(yAxis, MAX_Y_TICKS) : sharpeAxis,
  };
  return Plotly.newPlot(plot, [trace, star], layout, PLOT_CONFIG);
}
