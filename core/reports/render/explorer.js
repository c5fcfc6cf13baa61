// The explorer's controls: which view, which methods, which dates, and the table of trades.

const ROWS_AT_A_TIME = 300;
const ALL_TIMES = [-Infinity, Infinity];
// The sizes of the marks of trades, in pixels.
const MIN_MARK_SIZE = 2.5;
const MAX_MARK_SIZE = 10;
// At least this many bars are shown on either side of a chosen trade.
const MIN_BARS_AROUND_TRADE = 10;

// The table of trades. A column is sorted by its `value`, which it shows unless it has a `text`.
const TRADE_COLUMNS = [
  { title: "Method", value: (trade) => trade.method },
  { title: "Symbols", value: (trade) => trade.symbols },
  { title: "Side", value: (trade) => (trade.long ? "long" : "short") },
  {
    title: "Entry",
    value: (trade) => trade.view.times[trade.entry],
    text: (trade) => dateText(trade.view, trade.entry),
  },
  {
    title: "Exit",
    value: (trade) => trade.view.times[trade.exit],
    text: (trade) => (trade.open ? "open" : dateText(trade.view, trade.exit)),
  },
  { title: "Bars", value: (trade) => trade.bars },
  {
    title: "Profit",
    value: (trade) => trade.profit,
    text: (trade) => formatNumber(trade.profit, "money"),
  },
  {
    title: "Return",
    value: (trade) => trade.return,
    text: (trade) => formatNumber(trade.return, "percent"),
  },
  {
    title: "Costs",
    value: (trade) => trade.costs,
    text: (trade) => formatNumber(trade.costs, "money"),
  },
];

// Turns a view's columns of trades into an object for each. Its `entry` and `exit` are bars.
function tradesOf(view) {
  const columns = Object.entries(view.trades);
  return view.traded.map((symbols, row) => {
    const trade = Object.fromEntries(columns.map(([name, values]) => [name, values[row]]));
    return { ...trade, method: view.methods[trade.method], symbols, view };
  });
}

// Returns -1, 0 or 1 as `a` is below, level with or above `b`. They may be numbers or strings.
function compareValues(a, b) {
  if (a > b) return 1;
  return a < b ? -1 : 0;
}

// Creates the short coloured line that stands for a series in the legend.
function swatch(colour) {
  return element("i", { style: `background:${colour}` });
}

// Returns a line's value at a bar as text, with the half-width of its band if it has one.
function valueText(line, bar, unit) {
  const halfWidth = line.band?.[bar];
  const band = Number.isFinite(halfWidth) ? ` ± ${halfWidth.toPrecision(2)}` : "";
  return formatNumber(line.values[bar], unit) + band;
}

// Returns the shape that shades all panes from a trade's entry to its exit.
function tradeHighlight(trade) {
  const { times } = trade.view;
  return {
    type: "rect",
    xref: "x",
    yref: "paper",
    x0: timeToStamp(times[trade.entry]),
    x1: timeToStamp(times[trade.exit]),
    y0: 0,
    y1: 1,
    layer: "below",
    line: { width: 0 },
    fillcolor: "rgba(240,228,66,0.3)",
  };
}

// Returns the [from, to] times that show a trade with some room on either side. They never reach
// across a break, in which its sleeve was not held.
function spanAround(trade) {
  const { times, breaks } = trade.view;
  const room = Math.max(MIN_BARS_AROUND_TRADE, Math.round((trade.exit - trade.entry) / 3));
  const earlierStarts = breaks.filter((bar) => bar <= trade.entry);
  const laterEnds = breaks.filter((bar) => bar > trade.exit).map((bar) => bar - 1);
  const firstBar = Math.max(trade.entry - room, 0, ...earlierStarts);
  const lastBar = Math.min(trade.exit + room, times.length - 1, ...laterEnds);
  return [times[firstBar], times[lastBar]];
}

// The interactive part of the page. It is made from the data of explorer/_payload.py, and fills
// the elements under #explorer in page.html.
class Explorer {
  constructor({ panes, views }) {
    this.allPanes = panes;
    this.views = views;
    this.hiddenMethods = new Set();
    this.sortTitle = "Entry";
    this.sortDirection = 1; // 1 is ascending, and -1 descending.
    this.chosenTrade = null;
    for (const view of views) view.trades = tradesOf(view);

    this.root = document.getElementById("explorer");
    this.root.hidden = false;
    this.plot = this.part("plot");

    const picker = this.part("picker");
    picker.append(...views.map((view) => element("option", { textContent: view.name })));
    picker.parentElement.hidden = views.length === 1;
    picker.onchange = () => this.showView(picker.selectedIndex);
    for (const button of this.root.querySelectorAll("[data-scale]")) {
      const { scale, shift = 0 } = button.dataset;
      button.onclick = () => this.zoomAndPan(Number(scale), Number(shift));
    }
    this.part("more").onclick = () => this.listTrades(this.rowsListed + ROWS_AT_A_TIME);
  }

  // Finds one of the explorer's elements by its class.
  part(className) {
    return this.root.querySelector(`.${className}`);
  }

  // Shows the view with this index, over all its dates. `keepsTradeList` leaves an account's
  // trades listed while one of its sleeves is looked at.
  async showView(index, keepsTradeList = false) {
    const isFirstView = !this.panes;
    const view = this.views[index];
    this.view = view;
    this.part("picker").selectedIndex = index;
    this.part("note").textContent = view.note;
    this.panes = new Panes(view, this.allPanes);
    this.plot.style.height = `${this.panes.height}px`;

    // With several symbols, a leg's line may have the leg's colour and not its method's.
    const methodLines = view.lines.filter((line) => line.leg === null || view.symbols.length === 1);
    this.colours = new Map(methodLines.map((line) => [line.method, line.colour]));
    this.traces = this.panes.traces(view.trades, this.colours);
    this.buildReadout();

    if (!keepsTradeList) {
      // An account's view has no symbols, and lists the trades of all the views.
      const isAccount = view.symbols.length === 0;
      this.listedTrades = isAccount ? this.views.flatMap(({ trades }) => trades) : view.trades;
      this.chosenTrade = null;
      this.listTrades();
    }
    await this.zoomTo(ALL_TIMES);
    if (isFirstView) this.listenToPlot();
  }

  // Follows the pointer, drags and double clicks. Plotly adds `on` only once it has drawn the plot.
  listenToPlot() {
    this.plot.on("plotly_hover", ({ points }) => {
      this.updateReadout(barAt(this.view.times, stampToTime(points[0].x)));
    });
    this.plot.on("plotly_doubleclick", () => this.zoomTo(ALL_TIMES));
    this.plot.on("plotly_relayout", (changes) => {
      const datesChanged = Object.keys(changes).some((key) => key.startsWith("xaxis.range"));
      if (datesChanged) this.zoomTo(this.plot.layout.xaxis.range.map(stampToTime));
    });
  }

  // Returns the size for the marks of trades, which shrink as more of them come into view.
  markSize() {
    const { times, trades } = this.view;
    const [from, to] = this.span;
    const visible = trades.filter((trade) => {
      const entryTime = times[trade.entry];
      return !this.hiddenMethods.has(trade.method) && entryTime >= from && entryTime <= to;
    });
    const size = (1.2 * this.plot.clientWidth) / visible.length;
    return Math.max(MIN_MARK_SIZE, Math.min(MAX_MARK_SIZE, size));
  }

  // Redraws the plot between two times. The values shown are those at `bar`, or else at the end.
  zoomTo([from, to], bar) {
    const { view } = this;
    const { times } = view;
    const span = [Math.max(from, times[0]), Math.min(to, times.at(-1))];
    this.span = span;

    const layout = this.panes.layout(span, this.hiddenMethods);
    layout.shapes = this.chosenTrade?.view === view ? [tradeHighlight(this.chosenTrade)] : [];
    const size = this.markSize();
    const traces = this.traces.map((trace) => ({
      ...trace,
      visible: !this.hiddenMethods.has(trace.meta),
      ...(trace.marker ? { marker: { ...trace.marker, size } } : {}),
    }));

    const dates = span.map((time) => dateText(view, barAt(times, time)));
    this.part("span").textContent = dates.join(" to ");
    this.updateReadout(bar ?? barAt(times, span[1]));
    return Plotly.react(this.plot, traces, layout, PLOT_CONFIG);
  }

  // Multiplies the span of dates by `scale`, and moves it by `shift` times its length. It stays
  // within the view's dates.
  zoomAndPan(scale, shift) {
    const start = this.view.times[0];
    const end = this.view.times.at(-1);
    const [from, to] = this.span;
    const halfSpan = Math.min(Math.max((scale * (to - from)) / 2, 1), (end - start) / 2);
    const wantedCentre = (from + to) / 2 + shift * (to - from);
    const centre = Math.min(Math.max(wantedCentre, start + halfSpan), end - halfSpan);
    this.zoomTo([centre - halfSpan, centre + halfSpan]);
  }

  // Creates an element that `updateReadout` fills with the values of some lines.
  readoutCell(tag, lines, unit) {
    const cell = element(tag);
    this.readoutCells.push({ cell, lines, unit });
    return cell;
  }

  // Creates a method's row of the readout: its switch and colour, and a cell for each pane.
  readoutRow(method, panes) {
    const checked = !this.hiddenMethods.has(method);
    const checkbox = element("input", { type: "checkbox", checked });
    checkbox.onchange = () => {
      if (checkbox.checked) this.hiddenMethods.delete(method);
      else this.hiddenMethods.add(method);
      this.listTrades();
      this.zoomTo(this.span);
    };
    const label = element("label", {}, checkbox, swatch(this.colours.get(method)), method);

    const methodLines = this.view.lines.filter((line) => line.method === method && !line.level);
    const cells = panes.map((pane) => {
      const lines = methodLines.filter((line) => line.pane === pane.name);
      return this.readoutCell("td", lines, pane.unit);
    });
    return element("tr", {}, element("th", { scope: "row" }, label), ...cells);
  }

  // Builds the readout above the plot, which shows the values at one bar. It is also the legend,
  // and has the switch that hides each method.
  buildReadout() {
    const { view } = this;
    this.readoutCells = [];
    this.readoutDate = element("b");

    const priceLines = view.lines.filter((line) => line.pane === "price");
    const prices = priceLines.map((line) => {
      const cell = this.readoutCell("span", [line], "price");
      return element("span", {}, swatch(line.colour), `${view.symbols[line.leg]} `, cell);
    });
    this.part("prices").replaceChildren(this.readoutDate, ...prices);

    const panes = this.panes.used.filter((pane) => pane.name !== "price");
    const headings = panes.map((pane) => element("th", { scope: "col" }, pane.title));
    const rows = view.methods.map((method) => this.readoutRow(method, panes));
    this.part("readout").replaceChildren(
      element("thead", {}, element("tr", {}, element("th"), ...headings)),
      element("tbody", {}, ...rows),
    );
  }

  // Fills the readout with the date and the values at a bar.
  updateReadout(bar) {
    this.readoutDate.textContent = dateText(this.view, bar);
    for (const { cell, lines, unit } of this.readoutCells) {
      cell.textContent = lines.map((line) => valueText(line, bar, unit)).join(" / ");
    }
  }

  // Creates a heading of the table of trades. A click sorts by its column, and another reverses.
  tradeHeading({ title }) {
    const isSorted = title === this.sortTitle;
    const onclick = () => {
      this.sortDirection = isSorted ? -this.sortDirection : 1;
      this.sortTitle = title;
      this.listTrades();
    };
    const order = this.sortDirection > 0 ? "ascending" : "descending";
    const button = element("button", { onclick }, title);
    return element("th", { scope: "col", ariaSort: isSorted ? order : "none" }, button);
  }

  // Creates a trade's row of the table. A click on it, or Enter, goes to the trade.
  tradeRow(trade, columns) {
    const cells = columns.map(({ value, text }) =>
      element("td", {}, text ? text(trade) : String(value(trade))),
    );
    const row = element("tr", { tabIndex: 0, ariaSelected: trade === this.chosenTrade }, ...cells);
    row.className = trade.profit < 0 ? "loss" : "";
    row.onclick = () => this.chooseTrade(trade, row);
    row.onkeydown = (event) => event.key === "Enter" && row.click();
    return row;
  }

  // Fills the table with the first `maxRows` trades of the visible methods, in the chosen order.
  listTrades(maxRows = ROWS_AT_A_TIME) {
    const { listedTrades, sortDirection } = this;
    const { value } = TRADE_COLUMNS.find(({ title }) => title === this.sortTitle);
    const trades = listedTrades.filter((trade) => !this.hiddenMethods.has(trade.method));
    trades.sort((a, b) => sortDirection * compareValues(value(a), value(b)));

    const symbolsDiffer = listedTrades.some((trade) => trade.symbols !== listedTrades[0].symbols);
    const columns = TRADE_COLUMNS.filter(({ title }) => title !== "Symbols" || symbolsDiffer);
    const headings = columns.map((column) => this.tradeHeading(column));
    const rows = trades.slice(0, maxRows).map((trade) => this.tradeRow(trade, columns));
    this.part("trades").replaceChildren(
      element("thead", {}, element("tr", {}, ...headings)),
      element("tbody", {}, ...rows),
    );
    this.rowsListed = rows.length;

    const more = this.part("more");
    const total = formatNumber(trades.length, "price"); // That format keeps seven digits.
    more.textContent = `Show more (${formatNumber(rows.length)} of ${total})`;
    more.hidden = rows.length === trades.length;
  }

  // Selects a trade's row, switches to the trade's view if need be, and zooms to the trade.
  async chooseTrade(trade, row) {
    for (const other of row.parentElement.children) other.ariaSelected = other === row;
    this.chosenTrade = trade;
    if (trade.view !== this.view) await this.showView(this.views.indexOf(trade.view), true);
    await this.zoomTo(spanAround(trade), trade.entry);
    this.root.scrollIntoView({ block: "start" });
  }
}
