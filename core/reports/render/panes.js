// One view as Plotly's traces and layout. Every pane shares the time axis.

const DAY = 86_400_000;
// In pixels: of each pane, of a title above it, and of the dates below them all.
const HEIGHTS = { price: 210, hedge_ratio: 190, zscore: 170, signal: 70, equity: 160, profit: 160 };
const USUAL_HEIGHT = 110, BETWEEN = 32, BELOW = 34;
const TITLES = {
  reverting: "Weight on a reverting spread",
  trending: "Weight on a drift",
};
const DASHES = { entry: "dash", exit: "dot", stop: "longdash" };
const FIXED_RANGES = { signal: [-1, 1], reverting: [0, 1], trending: [0, 1] };
const STEPPED = ["signal", "shares"];

// Plotly would read a number as a time in the reader's own zone.
const stampOf = (time) => new Date(time).toISOString().replace("T", " ").slice(0, -1);
const timeOf = (stamp) => Date.parse(stamp.length > 10 ? `${stamp.replace(" ", "T")}${stamp.length === 13 ? ":00" : ""}Z` : stamp);

// The first bar at or after a time.
function barAt(times, time) {
  let low = 0, high = times.length - 1;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

function dateText(view, bar) {
  const all = (length) => view.times.every((time) => time % length === 0);
  view.digits ??= all(DAY) ? 10 : all(60_000) ? 16 : all(1000) ? 19 : 23;
  return stampOf(view.times[bar]).slice(0, view.digits);
}

class Panes {
  constructor(view, kinds) {
    this.view = view;
    this.kinds = kinds.filter((kind) => view.lines.some((line) => line.pane === kind.name));
    this.stacked = this.kinds.filter((kind) => kind.name !== "estimate");
    this.stamps = Array.from(view.times, stampOf);
    this.heights = this.stacked.map((kind) => HEIGHTS[kind.name] ?? USUAL_HEIGHT);
    this.height = this.heights.reduce((sum, height) => sum + height + BETWEEN, BELOW);
  }

  titleOf({ name, title }) {
    const { symbols, lines } = this.view;
    if (name === "price" && symbols.length > 1) {
      return title + (symbols.length === 2 ? ` (${symbols[0]} left, ${symbols[1]} right)` : ` (scale of ${symbols[0]})`);
    }
    if (name !== "hedge_ratio") return TITLES[name] ?? title;
    const others = symbols.length > 2 ? ` of ${symbols[1]} (dotted: ${symbols.slice(2).join(", ")})` : "";
    return title + others + (lines.some((line) => line.band) ? ", with the filter's 95% band" : "");
  }

  // Each leg's price has a scale of its own, so that legs in any units can be compared.
  axisOf({ pane, leg }) {
    if (pane === "price" && leg) return this.stacked.length + leg;
    return 1 + this.stacked.findIndex((kind) => kind.name === (pane === "estimate" ? "price" : pane));
  }

  broken(values, filler) {
    const all = Array.from(values);
    for (const bar of this.view.breaks.toReversed()) all.splice(bar, 0, filler(bar));
    return all;
  }

  lineTraces(line) {
    const { view, stamps } = this, isFixed = typeof line.values === "number";
    // Each method is thinner than the last, since two can lie on top of each other.
    const later = view.methods.length - 1 - view.methods.indexOf(line.method);
    const isStepped = STEPPED.includes(line.pane) || line.level;
    const width = line.level ? 0.7 : isStepped ? 1 + Math.min(later, 3) * 0.8 : 1.1;
    const x = isFixed ? [stamps[0], stamps.at(-1)] : this.broken(stamps, (bar) => stamps[bar]);
    const y = isFixed ? [line.values, line.values] : this.broken(line.values, () => NaN);
    const unit = this.kinds.find((kind) => kind.name === line.pane).unit;
    return (line.level ? [1, -1] : [1]).map((sign) => ({
      x,
      y: y.map((value) => sign * value),
      yaxis: `y${this.axisOf(line)}`,
      mode: "lines",
      meta: line.method,
      hoverlabel: { bgcolor: "#fff", bordercolor: line.colour, font: { color: INK } },
      line: { color: line.colour, width, dash: line.pane === "hedge_ratio" && line.leg ? "dot" : DASHES[line.level], shape: isStepped ? "hv" : "linear" },
      ...(line.level
        ? { hoverinfo: "skip" }
        : { hovertemplate: `%{y:${unit === "percent" ? ".2%" : ",.6~r"}}<extra></extra>` }),
    }));
  }

  // A closed shape for each unbroken stretch: out along its upper edge, and back along the lower.
  bandTrace({ values, band, colour, method, ...line }) {
    const breaks = new Set(this.view.breaks), x = [], y = [];
    let stretch = [];
    for (let bar = 0; bar <= values.length; bar++) {
      const isKnown = Number.isFinite(values[bar] + band[bar]);
      if (stretch.length && (!isKnown || breaks.has(bar))) {
        for (const [side, bars] of [[1, stretch], [-1, stretch.toReversed()]]) {
          for (const at of bars) x.push(this.stamps[at]), y.push(values[at] + side * band[at]);
        }
        x.push(null), y.push(null), (stretch = []);
      }
      if (isKnown) stretch.push(bar);
    }
    return {
      x, y, yaxis: `y${this.axisOf(line)}`, mode: "none", meta: method, hoverinfo: "skip",
      fill: "toself", fillcolor: `${colour}26`,
    };
  }

  markerTraces(method, colour, trades) {
    return this.view.symbols.map((_, leg) => {
      const price = this.view.lines.find((line) => line.pane === "price" && line.leg === leg);
      const marks = trades
        .filter((trade) => trade.method === method && trade.leg === leg)
        .flatMap((trade) => [
          ...(trade.open ? [] : [[trade.exit, "x-thin"]]),
          [trade.entry, trade.long ? "triangle-up" : "triangle-down"],
        ]);
      return {
        x: marks.map(([bar]) => this.stamps[bar]),
        y: marks.map(([bar]) => price.values[bar]),
        yaxis: `y${this.axisOf(price)}`,
        mode: "markers",
        meta: method,
        hoverinfo: "skip",
        marker: { symbol: marks.map(([, symbol]) => symbol), color: colour, line: { color: colour, width: 1.2 } },
      };
    });
  }

  traces(trades, colours) {
    return [
      ...this.view.lines.filter((line) => line.band).map((line) => this.bandTrace(line)),
      ...this.view.lines.flatMap((line) => this.lineTraces(line)),
      ...this.view.methods.flatMap((method) => this.markerTraces(method, colours.get(method), trades)),
    ];
  }

  // For each axis, the least and the most of the lines on show between two bars.
  ranges(first, last, hidden) {
    const found = new Map();
    for (const line of this.view.lines.filter((line) => !hidden.has(line.method))) {
      const values = typeof line.values === "number" ? [line.values] : line.values.subarray(first, last + 1);
      let [low, high] = found.get(this.axisOf(line)) ?? [Infinity, -Infinity];
      (FIXED_RANGES[line.pane] ?? values).forEach((value, at) => {
        if (!Number.isFinite(value)) return;
        const reach = line.band?.[first + at] || 0;
        low = Math.min(low, line.level ? -Math.abs(value) : value - reach);
        high = Math.max(high, line.level ? Math.abs(value) : value + reach);
      });
      if (low <= high) found.set(this.axisOf(line), [low, high]);
    }
    return new Map(Array.from(found, ([axis, [low, high]]) => {
      const room = 0.08 * (high - low || Math.abs(high) || 1);
      return [axis, [low - room, high + room]];
    }));
  }

  layout(span, hidden) {
    const { view, stacked } = this;
    const ranges = this.ranges(Math.max(barAt(view.times, span[0]) - 1, 0), barAt(view.times, span[1]), hidden);
    const { heights } = this, unit = 1 / (this.height - BELOW), between = BETWEEN * unit;
    const scale = (axis) => ({ range: ranges.get(axis), fixedrange: true, anchor: "x", nticks: 5, automargin: "width" });
    const layout = {
      ...LOOK,
      margin: { l: 44, r: view.symbols.length === 2 ? 34 : 8, t: 0, b: BELOW },
      height: this.height,
      hovermode: "x",
      hoverdistance: -1,
      // On a touch screen a drag has to scroll the page; the buttons zoom.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      annotations: [],
      xaxis: {
        type: "date", range: span.map(stampOf), anchor: `y${stacked.length}`, gridcolor: FAINT,
        hoverformat: dateText(view, 0).length > 10 ? "%Y-%m-%d %H:%M:%S" : "%Y-%m-%d",
        showspikes: true, spikemode: "across", spikesnap: "data", spikethickness: 1, spikecolor: GREY, spikedash: "solid",
      },
    };
    const key = (axis) => `yaxis${axis > 1 ? axis : ""}`;
    let top = 1;
    stacked.forEach((kind, at) => {
      top -= between;
      const domain = [Math.max(top - unit * heights[at], 0), top];
      layout[key(at + 1)] = {
        ...scale(at + 1), domain, gridcolor: FAINT, zerolinecolor: GREY,
        tickformat: kind.unit === "percent" ? "~%" : "",
        ...(kind.name === "signal" ? { tickvals: [-1, 1], ticktext: ["short", "long"] } : {}),
      };
      layout.annotations.push({
        text: `<b>${plain(this.titleOf(kind))}</b>`, x: 0, y: top, xref: "paper", yref: "paper",
        xanchor: "left", yanchor: "bottom", showarrow: false, borderpad: 0,
      });
      top = domain[0];
    });
    for (let leg = 1; leg < view.symbols.length; leg++) {
      const axis = stacked.length + leg;
      layout[key(axis)] = {
        ...scale(axis), overlaying: "y", side: "right", showgrid: false, zeroline: false, tickmode: "auto",
        showticklabels: view.symbols.length === 2, tickfont: { color: GREY },
      };
    }
    return layout;
  }
}
