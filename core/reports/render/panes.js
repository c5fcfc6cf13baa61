// Turns one view of the explorer into Plotly's traces and layout. Its panes share the time axis.
// Views and their lines are described in explorer/_views.py. A time is in milliseconds since 1970.

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const DAY = 24 * 60 * MINUTE;

// Heights in pixels: of each pane, of the title above it, and of the dates below them all.
const PANE_HEIGHTS = {
  price: 210,
  hedge_ratio: 190,
  zscore: 170,
  signal: 70,
  equity: 160,
  profit: 160,
};
const DEFAULT_PANE_HEIGHT = 110;
const TITLE_HEIGHT = 32;
const DATE_AXIS_HEIGHT = 34;

// Titles for the panes whose headings in the table of values are too short to explain them.
const LONG_TITLES = {
  reverting: "Weight on a reverting spread",
  trending: "Weight on a drift",
};
const LEVEL_DASHES = { entry: "dash", exit: "dot", stop: "longdash" };
const FIXED_RANGES = { signal: [-1, 1], reverting: [0, 1], trending: [0, 1] };
const STEPPED_PANES = ["signal", "shares"];
// The room above and below a pane's lines, as a share of their range.
const RANGE_PADDING = 0.08;
// A band's opacity, as two hex digits to follow its colour.
const BAND_ALPHA = "26";

// Writes a time as Plotly's date text, in UTC. Plotly would read a number in the reader's own zone.
function timeToStamp(time) {
  return new Date(time).toISOString().replace("T", " ").slice(0, -1);
}

// Reads Plotly's date text as a time in UTC. The text may end after the day, or after the hour.
function stampToTime(stamp) {
  if (stamp.length <= "YYYY-MM-DD".length) return Date.parse(stamp);
  const minutes = stamp.length === "YYYY-MM-DD hh".length ? ":00" : "";
  return Date.parse(`${stamp.replace(" ", "T")}${minutes}Z`);
}

// Finds the first bar at or after a time, or else the last bar.
function barAt(times, time) {
  let low = 0;
  let high = times.length - 1;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

// Returns how many characters of a date's text are needed to show all of `times` exactly.
function stampLength(times) {
  const areWhole = (unit) => times.every((time) => time % unit === 0);
  if (areWhole(DAY)) return "YYYY-MM-DD".length;
  if (areWhole(MINUTE)) return "YYYY-MM-DD hh:mm".length;
  if (areWhole(SECOND)) return "YYYY-MM-DD hh:mm:ss".length;
  return "YYYY-MM-DD hh:mm:ss.sss".length;
}

// Returns a bar's date, with as much of the time of day as the view's bars need.
function dateText(view, bar) {
  view.stampLength ??= stampLength(view.times);
  return timeToStamp(view.times[bar]).slice(0, view.stampLength);
}

// Returns the key in Plotly's layout of the y axis with this number, counted from 1.
function yAxisKey(axis) {
  return axis > 1 ? `yaxis${axis}` : "yaxis";
}

// The panes of one view, stacked from the top down. `allPanes` has the {name, title, unit} of every
// pane that a view can have.
class Panes {
  constructor(view, allPanes) {
    this.view = view;
    this.used = allPanes.filter((pane) => view.lines.some((line) => line.pane === pane.name));
    // Estimates are drawn over the prices, and take no room of their own.
    this.stacked = this.used.filter((pane) => pane.name !== "estimate");
    this.stamps = Array.from(view.times, timeToStamp);
    this.heights = this.stacked.map((pane) => PANE_HEIGHTS[pane.name] ?? DEFAULT_PANE_HEIGHT);
    this.height = this.heights.reduce((sum, pane) => sum + pane + TITLE_HEIGHT, DATE_AXIS_HEIGHT);
  }

  // Returns the title above a pane. Where there are several legs, it says which line is whose.
  titleOf({ name, title }) {
    const { symbols, lines } = this.view;
    if (name === "price" && symbols.length === 2) {
      return `${title} (${symbols[0]} left, ${symbols[1]} right)`;
    }
    if (name === "price" && symbols.length > 2) return `${title} (scale of ${symbols[0]})`;
    if (name !== "hedge_ratio") return LONG_TITLES[name] ?? title;

    let text = title;
    if (symbols.length > 2) text += ` of ${symbols[1]} (dotted: ${symbols.slice(2).join(", ")})`;
    if (lines.some((line) => line.band)) text += ", with the filter's 95% band";
    return text;
  }

  // Returns the number of a line's y axis, counted from 1. The stacked panes' come first. Each
  // later leg's price then has one of its own, so that legs in any units can be compared.
  axisOf({ pane, leg }) {
    if (pane === "price" && leg) return this.stacked.length + leg;
    const name = pane === "estimate" ? "price" : pane;
    return 1 + this.stacked.findIndex((stackedPane) => stackedPane.name === name);
  }

  // Copies a value for each bar, and inserts `filler(bar)` at each of the view's breaks.
  withBreaks(values, filler) {
    const copy = Array.from(values);
    for (const bar of this.view.breaks.toReversed()) copy.splice(bar, 0, filler(bar));
    return copy;
  }

  // Returns Plotly's style for a line: its colour, width, dashes and shape.
  lineStyle(line) {
    const { methods } = this.view;
    const isStepped = STEPPED_PANES.includes(line.pane) || line.level;
    let width = 1.1;
    if (line.level) {
      width = 0.7;
    } else if (isStepped) {
      // Each method is thinner than the last, since two can lie on top of each other.
      const laterMethods = methods.length - 1 - methods.indexOf(line.method);
      width = 1 + Math.min(laterMethods, 3) * 0.8;
    }
    const isLaterRatio = line.pane === "hedge_ratio" && line.leg;
    return {
      color: line.colour,
      width,
      dash: isLaterRatio ? "dot" : LEVEL_DASHES[line.level],
      shape: isStepped ? "hv" : "linear",
    };
  }

  // Returns a line's trace in a list. A level has two, one on each side of zero.
  lineTraces(line) {
    const { stamps } = this;
    const isConstant = typeof line.values === "number";
    const x = isConstant
      ? [stamps[0], stamps.at(-1)]
      : this.withBreaks(stamps, (bar) => stamps[bar]);
    const y = isConstant ? [line.values, line.values] : this.withBreaks(line.values, () => NaN);

    const { unit } = this.used.find((pane) => pane.name === line.pane);
    const format = unit === "percent" ? ".2%" : ",.6~r";
    const hover = line.level
      ? { hoverinfo: "skip" }
      : { hovertemplate: `%{y:${format}}<extra></extra>` };
    const signs = line.level ? [1, -1] : [1];
    return signs.map((sign) => ({
      x,
      y: y.map((value) => sign * value),
      yaxis: `y${this.axisOf(line)}`,
      mode: "lines",
      meta: line.method, // The explorer hides a method's traces by this.
      hoverlabel: { bgcolor: "#fff", bordercolor: line.colour, font: { color: INK } },
      line: this.lineStyle(line),
      ...hover,
    }));
  }

  // Returns the trace that shades a line's band. It has a closed shape for each unbroken stretch.
  bandTrace(line) {
    const { values, band } = line;
    const breaks = new Set(this.view.breaks);
    const x = [];
    const y = [];
    const addEdge = (bars, side) => {
      for (const bar of bars) {
        x.push(this.stamps[bar]);
        y.push(values[bar] + side * band[bar]);
      }
    };

    let stretch = [];
    // The loop goes one past the last bar, which ends the last stretch.
    for (let bar = 0; bar <= values.length; bar++) {
      const isKnown = Number.isFinite(values[bar] + band[bar]);
      if (stretch.length && (!isKnown || breaks.has(bar))) {
        // Go out along the upper edge and back along the lower. A null ends the shape.
        addEdge(stretch, 1);
        addEdge(stretch.toReversed(), -1);
        x.push(null);
        y.push(null);
        stretch = [];
      }
      if (isKnown) stretch.push(bar);
    }
    return {
      x,
      y,
      yaxis: `y${this.axisOf(line)}`,
      mode: "none",
      meta: line.method,
      hoverinfo: "skip",
      fill: "toself",
      fillcolor: line.colour + BAND_ALPHA,
    };
  }

  // Returns a trace for each leg, which marks a method's entries and exits on that leg's price.
  markerTraces(method, colour, trades) {
    return this.view.symbols.map((_, leg) => {
      const price = this.view.lines.find((line) => line.pane === "price" && line.leg === leg);
      const marks = [];
      for (const trade of trades) {
        if (trade.method !== method || trade.leg !== leg) continue;
        if (!trade.open) marks.push({ bar: trade.exit, symbol: "x-thin" });
        marks.push({ bar: trade.entry, symbol: trade.long ? "triangle-up" : "triangle-down" });
      }
      return {
        x: marks.map(({ bar }) => this.stamps[bar]),
        y: marks.map(({ bar }) => price.values[bar]),
        yaxis: `y${this.axisOf(price)}`,
        mode: "markers",
        meta: method,
        hoverinfo: "skip",
        marker: {
          symbol: marks.map(({ symbol }) => symbol),
          color: colour,
          line: { color: colour, width: 1.2 },
        },
      };
    });
  }

  // Returns all of the view's traces, from back to front. `colours` maps each method to its own.
  traces(trades, colours) {
    const { lines, methods } = this.view;
    return [
      ...lines.filter((line) => line.band).map((line) => this.bandTrace(line)),
      ...lines.flatMap((line) => this.lineTraces(line)),
      ...methods.flatMap((method) => this.markerTraces(method, colours.get(method), trades)),
    ];
  }

  // Maps each y axis to a padded [low, high] that holds its visible lines between two bars.
  yRanges(firstBar, lastBar, hiddenMethods) {
    const extents = new Map();
    for (const line of this.view.lines) {
      if (hiddenMethods.has(line.method)) continue;
      const axis = this.axisOf(line);
      const isConstant = typeof line.values === "number";
      const values = isConstant ? [line.values] : line.values.subarray(firstBar, lastBar + 1);
      let [low, high] = extents.get(axis) ?? [Infinity, -Infinity];
      (FIXED_RANGES[line.pane] ?? values).forEach((value, offset) => {
        if (!Number.isFinite(value)) return;
        const halfWidth = line.band?.[firstBar + offset] || 0;
        low = Math.min(low, line.level ? -Math.abs(value) : value - halfWidth);
        high = Math.max(high, line.level ? Math.abs(value) : value + halfWidth);
      });
      if (low <= high) extents.set(axis, [low, high]);
    }

    const ranges = new Map();
    for (const [axis, [low, high]] of extents) {
      const padding = RANGE_PADDING * (high - low || Math.abs(high) || 1);
      ranges.set(axis, [low - padding, high + padding]);
    }
    return ranges;
  }

  // Returns the layout of the shared time axis, which shows the times of `span`.
  timeAxis(span) {
    const hasTimeOfDay = dateText(this.view, 0).length > "YYYY-MM-DD".length;
    return {
      type: "date",
      range: span.map(timeToStamp),
      anchor: `y${this.stacked.length}`,
      gridcolor: FAINT,
      hoverformat: hasTimeOfDay ? "%Y-%m-%d %H:%M:%S" : "%Y-%m-%d",
      showspikes: true,
      spikemode: "across",
      spikesnap: "data",
      spikethickness: 1,
      spikecolor: GREY,
      spikedash: "solid",
    };
  }

  // Returns the annotation that titles a pane whose top edge is at `top`, from 0 to 1.
  titleAnnotation(pane, top) {
    return {
      text: `<b>${escapeMarkup(this.titleOf(pane))}</b>`,
      x: 0,
      y: top,
      xref: "paper",
      yref: "paper",
      xanchor: "left",
      yanchor: "bottom",
      showarrow: false,
      borderpad: 0,
    };
  }

  // Returns Plotly's layout for the times of `span`, with each pane scaled to its visible lines.
  layout(span, hiddenMethods) {
    const { view, stacked, heights } = this;
    const isPair = view.symbols.length === 2;
    const firstBar = Math.max(barAt(view.times, span[0]) - 1, 0);
    const ranges = this.yRanges(firstBar, barAt(view.times, span[1]), hiddenMethods);
    const baseAxis = (axis) => ({
      range: ranges.get(axis),
      fixedrange: true,
      anchor: "x",
      nticks: 5,
      automargin: "width",
    });
    const layout = {
      ...BASE_LAYOUT,
      margin: { l: 44, r: isPair ? 34 : 8, t: 0, b: DATE_AXIS_HEIGHT },
      height: this.height,
      hovermode: "x",
      hoverdistance: -1,
      // On a touch screen a drag has to scroll the page; the buttons zoom.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      annotations: [],
      xaxis: this.timeAxis(span),
    };

    // Stack the panes. Plotly places them by shares of the plot's height, from 0 at the bottom.
    const pixel = 1 / (this.height - DATE_AXIS_HEIGHT);
    let top = 1;
    stacked.forEach((pane, row) => {
      top -= TITLE_HEIGHT * pixel;
      const bottom = Math.max(top - pixel * heights[row], 0);
      const axis = row + 1;
      layout[yAxisKey(axis)] = {
        ...baseAxis(axis),
        domain: [bottom, top],
        gridcolor: FAINT,
        zerolinecolor: GREY,
        tickformat: pane.unit === "percent" ? "~%" : "",
        ...(pane.name === "signal" ? { tickvals: [-1, 1], ticktext: ["short", "long"] } : {}),
      };
      layout.annotations.push(this.titleAnnotation(pane, top));
      top = bottom;
    });

    // Lay each later leg's axis over the first leg's. Only a pair has room for its labels.
    for (let leg = 1; leg < view.symbols.length; leg++) {
      const axis = stacked.length + leg;
      layout[yAxisKey(axis)] = {
        ...baseAxis(axis),
        overlaying: "y",
        side: "right",
        showgrid: false,
        zeroline: false,
        tickmode: "auto",
        showticklabels: isPair,
        tickfont: { color: GREY },
      };
    }
    return layout;
  }
}
