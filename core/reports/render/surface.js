// A sweep's Sharpe ratios over one or two settings, in place of the picture of them.

function cellText(cells, at) {
  const settings = cells.settings.map(({ name, labels, codes }) => `${name} ${labels[codes[at]]}`);
  const figures = [
    `Sharpe ${Number.isFinite(cells.sharpe[at]) ? cells.sharpe[at].toFixed(2) : "none"}`,
    `Return ${shown(cells.total_return[at], "percent")}`,
    `Drawdown ${shown(cells.max_drawdown[at], "percent")}`,
    `Trades ${cells.trades[at]}`,
  ];
  return [...settings, ...figures].map(plain).join("<br>");
}

function gridAxis({ name, places, labels }, mostTicks) {
  const step = Math.ceil(places.length / mostTicks), ticked = (_, at) => at % step === 0;
  return {
    title: { text: plain(name) },
    tickvals: places.filter(ticked),
    ticktext: labels.filter(ticked).map(plain),
    automargin: true, zeroline: false, showgrid: false, fixedrange: true,
  };
}

function drawSurface(name, cells) {
  const figure = document.getElementById(`chart-${name}`), [across, up] = cells.axes;
  const plot = element("div", { className: "surface" });
  figure.firstElementChild.replaceWith(element("h3", { textContent: cells.title }), plot);
  if (cells.note) figure.append(element("p", { className: "quiet", textContent: cells.note }));
  const sharpe = Array.from(cells.sharpe), text = sharpe.map((_, at) => cellText(cells, at));
  const rows = (flat) =>
    up.places.map((_, row) => across.places.map((_, column) => flat[column * up.places.length + row]));
  const values = up
    ? {
        type: "heatmap", y: up.places, z: rows(sharpe), text: rows(text), zmid: 0,
        colorscale: [[0, "#b2182b"], [0.5, "#f7f7f7"], [1, "#2166ac"]],
        colorbar: { thickness: 10, outlinewidth: 0, xpad: 2, title: { text: "Sharpe", side: "right" } },
      }
    : { y: sharpe, text, mode: sharpe.length < 200 ? "lines+markers" : "lines", line: { color: "#0072B2" } };
  const best = {
    x: [cells.best[0]], y: [cells.best[1]], mode: "markers", hoverinfo: "skip", cliponaxis: false,
    marker: { symbol: "star", size: 13, color: "#F0E442", line: { color: INK, width: 1 } },
  };
  const layout = {
    ...LOOK,
    margin: { l: 40, r: 8, t: 8, b: 40 },
    dragmode: false,
    hovermode: up ? "closest" : "x unified",
    hoverlabel: { bgcolor: "#fff", font: { color: INK } },
    xaxis: { ...gridAxis(across, plot.clientWidth / 80), unifiedhovertitle: { text: " " } },
    yaxis: up ? gridAxis(up, 9) : { title: { text: "Sharpe ratio" }, gridcolor: FAINT, fixedrange: true },
  };
  return Plotly.newPlot(plot, [{ ...values, x: across.places, hoverinfo: "text" }, best], layout, CONFIG);
}
