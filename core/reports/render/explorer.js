// The explorer's controls: which view, which methods, which dates, and the table of trades.

const ROWS_AT_A_TIME = 300;
const COLUMNS = [
  ["Method", (trade) => trade.method],
  ["Symbols", (trade) => trade.symbols],
  ["Side", (trade) => (trade.long ? "long" : "short")],
  ["Entry", (trade) => trade.view.times[trade.entry], (_, trade) => dateText(trade.view, trade.entry)],
  ["Exit", (trade) => trade.view.times[trade.exit], (_, trade) => (trade.open ? "open" : dateText(trade.view, trade.exit))],
  ["Bars", (trade) => trade.bars],
  ["Profit", (trade) => trade.profit, (value) => shown(value, "money")],
  ["Return", (trade) => trade.return, (value) => shown(value, "percent")],
  ["Costs", (trade) => trade.costs, (value) => shown(value, "money")],
];

function tradesOf(view) {
  return view.traded.map((symbols, at) => {
    const trade = Object.fromEntries(Object.entries(view.trades).map(([name, all]) => [name, all[at]]));
    return { ...trade, method: view.methods[trade.method], symbols, view };
  });
}

class Explorer {
  constructor({ panes, views }) {
    Object.assign(this, { kinds: panes, views, hidden: new Set(), order: ["Entry", 1], chosen: null });
    this.root = document.getElementById("explorer");
    this.root.hidden = false;
    this.plot = this.part("plot");
    for (const view of views) view.trades = tradesOf(view);
    const picker = this.part("picker");
    picker.append(...views.map((view) => element("option", { textContent: view.name })));
    picker.parentElement.hidden = views.length === 1;
    picker.onchange = () => this.show(picker.selectedIndex);
    for (const button of this.root.querySelectorAll("[data-scale]")) {
      button.onclick = () => this.move(+button.dataset.scale, +(button.dataset.shift ?? 0));
    }
    this.part("more").onclick = () => this.listTrades(this.rowsListed + ROWS_AT_A_TIME);
  }

  part(name) {
    return this.root.querySelector(`.${name}`);
  }

  // `keepsList` leaves an account's trades listed while one of its sleeves is looked at.
  async show(number, keepsList = false) {
    const view = (this.view = this.views[number]), isFirst = !this.panes;
    this.part("picker").selectedIndex = number;
    this.part("note").textContent = view.note;
    this.panes = new Panes(view, this.kinds);
    this.plot.style.height = `${this.panes.height}px`;
    const own = view.lines.filter((line) => line.leg === null || view.symbols.length === 1);
    this.colours = new Map(own.map((line) => [line.method, line.colour]));
    this.traces = this.panes.traces(view.trades, this.colours);
    this.makeReadout();
    if (!keepsList) {
      this.chosen = null;
      this.listed = (view.symbols.length ? [view] : this.views).flatMap((each) => each.trades);
      this.listTrades();
    }
    await this.zoom([-Infinity, Infinity]);
    if (isFirst) this.listen();
  }

  listen() {
    this.plot.on("plotly_hover", ({ points }) => this.readOut(barAt(this.view.times, timeOf(points[0].x))));
    this.plot.on("plotly_doubleclick", () => this.zoom([-Infinity, Infinity]));
    this.plot.on("plotly_relayout", (change) => {
      if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) this.zoom(this.plot.layout.xaxis.range.map(timeOf));
    });
  }

  zoom([from, to], bar) {
    const { times } = this.view, trade = this.chosen?.view === this.view ? this.chosen : null;
    const span = (this.span = [Math.max(from, times[0]), Math.min(to, times.at(-1))]);
    const layout = this.panes.layout(span, this.hidden);
    layout.shapes = trade ? [{
      type: "rect", xref: "x", yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 },
      x0: stampOf(times[trade.entry]), x1: stampOf(times[trade.exit]), fillcolor: "rgba(240,228,66,0.3)",
    }] : [];
    // Marks shrink as they crowd.
    const marks = this.view.trades.filter((each) =>
      !this.hidden.has(each.method) && times[each.entry] >= span[0] && times[each.entry] <= span[1]).length;
    const size = Math.max(2.5, Math.min(10, (1.2 * this.plot.clientWidth) / marks));
    const traces = this.traces.map((trace) => ({
      ...trace,
      visible: !this.hidden.has(trace.meta),
      ...(trace.marker ? { marker: { ...trace.marker, size } } : {}),
    }));
    this.part("span").textContent = span.map((time) => dateText(this.view, barAt(times, time))).join(" to ");
    this.readOut(bar ?? barAt(times, span[1]));
    return Plotly.react(this.plot, traces, layout, CONFIG);
  }

  move(scale, shift) {
    const { times } = this.view, [from, to] = this.span;
    const half = Math.min(Math.max((scale * (to - from)) / 2, 1), (times.at(-1) - times[0]) / 2);
    const middle = (from + to) / 2 + shift * (to - from);
    const centre = Math.min(Math.max(middle, times[0] + half), times.at(-1) - half);
    this.zoom([centre - half, centre + half]);
  }

  // The legend, the switches and the values at one bar, in one table.
  makeReadout() {
    const { view } = this, swatch = (colour) => element("i", { style: `background:${colour}` });
    const kinds = this.panes.kinds.filter((kind) => kind.name !== "price");
    this.cells = [];
    const cell = (tag, lines, unit) => {
      const made = element(tag);
      this.cells.push([made, lines, unit]);
      return made;
    };
    this.date = element("b");
    this.part("prices").replaceChildren(this.date, ...view.lines.filter((line) => line.pane === "price").map(
      (line) => element("span", {}, swatch(line.colour), `${view.symbols[line.leg]} `, cell("span", [line], "price"))));
    const rows = view.methods.map((method) => {
      const box = element("input", { type: "checkbox", checked: !this.hidden.has(method) });
      box.onchange = () => {
        this.hidden[box.checked ? "delete" : "add"](method);
        this.listTrades();
        this.zoom(this.span);
      };
      const own = (kind) => view.lines.filter((line) => line.method === method && line.pane === kind.name && !line.level);
      const name = element("th", { scope: "row" }, element("label", {}, box, swatch(this.colours.get(method)), method));
      return element("tr", {}, name, ...kinds.map((kind) => cell("td", own(kind), kind.unit)));
    });
    const head = element("tr", {}, element("th"), ...kinds.map((kind) => element("th", { scope: "col" }, kind.title)));
    this.part("readout").replaceChildren(element("thead", {}, head), element("tbody", {}, ...rows));
  }

  readOut(bar) {
    this.date.textContent = dateText(this.view, bar);
    for (const [cell, lines, unit] of this.cells) {
      cell.textContent = lines.map((line) => {
        const reach = Number.isFinite(line.band?.[bar]) ? ` ± ${line.band[bar].toPrecision(2)}` : "";
        return shown(line.values[bar], unit) + reach;
      }).join(" / ");
    }
  }

  listTrades(most = ROWS_AT_A_TIME) {
    const [title, direction] = this.order, key = COLUMNS.find(([name]) => name === title)[1];
    const trades = this.listed.filter((trade) => !this.hidden.has(trade.method));
    trades.sort((a, b) => direction * ((key(a) > key(b)) - (key(a) < key(b))));
    const isMixed = this.listed.some((trade) => trade.symbols !== this.listed[0].symbols);
    const columns = COLUMNS.filter(([name]) => name !== "Symbols" || isMixed);
    const heads = columns.map(([name]) => {
      const onclick = () => {
        this.order = [name, name === title ? -direction : 1];
        this.listTrades();
      };
      const ariaSort = name !== title ? "none" : direction > 0 ? "ascending" : "descending";
      return element("th", { scope: "col", ariaSort }, element("button", { onclick }, name));
    });
    const rows = trades.slice(0, most).map((trade) => {
      const cells = columns.map(([, value, text = String]) => element("td", {}, text(value(trade), trade)));
      const row = element("tr", { tabIndex: 0, ariaSelected: trade === this.chosen }, ...cells);
      row.className = trade.profit < 0 ? "loss" : "";
      row.onclick = () => this.choose(trade, row);
      row.onkeydown = (event) => event.key === "Enter" && row.click();
      return row;
    });
    this.part("trades").replaceChildren(
      element("thead", {}, element("tr", {}, ...heads)), element("tbody", {}, ...rows));
    this.rowsListed = rows.length;
    const more = `Show more (${shown(rows.length)} of ${shown(trades.length, "price")})`;
    Object.assign(this.part("more"), { hidden: rows.length === trades.length, textContent: more });
  }

  async choose(trade, row) {
    for (const other of row.parentElement.children) other.ariaSelected = other === row;
    this.chosen = trade;
    if (trade.view !== this.view) await this.show(this.views.indexOf(trade.view), true);
    const { times } = trade.view, room = Math.max(10, Math.round((trade.exit - trade.entry) / 3));
    // Never across a time in which the sleeve was not held.
    const first = Math.max(trade.entry - room, 0, ...trade.view.breaks.filter((bar) => bar <= trade.entry));
    const last = Math.min(trade.exit + room, times.length - 1, ...trade.view.breaks.filter((bar) => bar > trade.exit).map((bar) => bar - 1));
    await this.zoom([times[first], times[last]], trade.entry);
    this.root.scrollIntoView({ block: "start" });
  }
}
