// Draws the panels of plots/marks.py as SVG, with zoom and hover. Users' text only ever becomes a text node.
"use strict";
(() => {
  const INCH = 96;
  const PALETTE = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"];
  const DASHES = { "-": "none", "--": "6 4", ":": "2 3" };
  const MARKERS = { // the path from a point; a dot is a round line of no length
    o: "h0", ".": "h0", x: "m-4 -4l8 8m0 -8l-8 8", "+": "m-5 0h10m-5 -5v10", "|": "m0 -5v10",
    v: "m-4 -3h8l-4 7z", "^": "m-4 3h8l-4 -7z",
  };
  const SIDES = { // which of a mark's arrays lie along x, and which along y
    band: [[0], [1, 2]], boxes: [[0, 1], [2, 3]], upright: [[0], []], level: [[], [0]], stripe: [[], [0]],
    diagonal: [[], []], matrix: [[], []],
  };

  function make(parent, tag, attributes = {}, text = "") {
    const isHtml = ["div", "button", "p"].includes(tag);
    const node = isHtml ? document.createElement(tag) : document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return parent.appendChild(node);
  }

  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = "12px system-ui, sans-serif";
  const widthOf = (text) => ruler.measureText(text).width;
  const widest = (ticks) => ticks.reduce((most, [, text]) => Math.max(most, widthOf(text)), 0);
  const colourOf = (mark) => (mark.colour[0] === "C" ? PALETTE[mark.colour.slice(1)] : mark.colour);

  function shortened(text, room) {
    const letters = [...text];
    while (letters.length > 4 && widthOf(letters.join("")) > room) letters.splice((letters.length >> 1) - 1, 3, "…");
    return letters.join("");
  }

  function written(value) {
    const short = Number(value.toPrecision(14));
    const isPlain = short === 0 || (Math.abs(short) >= 1e-3 && Math.abs(short) < 1e6);
    return isPlain ? String(short) : short.toExponential().replace("+", "");
  }

  function alike(values) { // evenly spaced, and all to one decimal place and power of ten
    if (values.length < 2) return values.map(written);
    const order = (value) => Math.floor(Math.log10(Math.abs(value)) + 1e-3);
    const largest = order(Math.max(...values.map(Math.abs))), power = largest < -3 || largest > 5 ? largest : 0;
    const decimals = Math.max(0, power - order(values[1] - values[0]));
    return values.map((value) => (value ? (value / 10 ** power).toFixed(decimals) + (power ? `e${power}` : "") : "0"));
  }

  // An axis. Its `range` is in the logarithm on a log axis.
  class Scale {
    constructor(spec, marks, side) {
      Object.assign(this, spec, { title: spec.log ? `${spec.label}, log scale` : spec.label });
      let [low, high] = [Infinity, -Infinity];
      for (const mark of marks) {
        for (const index of (SIDES[mark.kind] || [[0], [1]])[side]) {
          for (const place of mark.data[index].map((value) => this.place(value)).filter(Number.isFinite)) {
            [low, high] = [Math.min(low, place), Math.max(high, place)];
          }
        }
      }
      if (low > high) [low, high] = [0, 1];
      const margin = 0.05 * (high - low > (side ? 1e-7 : 1e-11) * Math.abs(high) ? high - low : Math.abs(high) || 1);
      this.whole = this.range = this.names.length ? [-0.5, this.names.length - 0.5] : [low - margin, high + margin];
    }

    place(value) { return value === null ? NaN : this.log ? Math.log10(value) : value; }
    value(place) { return this.log ? 10 ** place : place; }
    text(value) { return this.names.length ? this.names[Math.round(value)] : written(value); }
    at(pixel) { return this.range[0] + ((pixel - this.from) / (this.to - this.from)) * (this.range[1] - this.range[0]); }

    pixel(value) {
      const share = (this.place(value) - this.range[0]) / (this.range[1] - this.range[0]);
      return Math.round(10 * (this.from + share * (this.to - this.from))) / 10;
    }

    ticks(most) {
      const [low, high] = this.range;
      const multiples = (step, first, last) => Array.from(
        { length: Math.floor(last / step) - Math.ceil(first / step) + 1 }, (_, i) => (Math.ceil(first / step) + i) * step);
      const every = Math.ceil((high - low) / most);
      if (this.names.length) return multiples(every, low, high).map((i) => [i, shortened(this.names[i], 130)]);
      let values = multiples(every, low, high).map((power) => Number(`1e${power}`));
      if (this.log && high - low < 2) {
        values = multiples(1, low - 1, high).flatMap((power) => [1, 3].map((digit) => Number(`${digit}e${power}`)));
      }
      if (!this.log || high - low < 1) {
        const [first, last] = [this.value(low), this.value(high)];
        const power = 10 ** Math.floor(Math.log10((last - first) / most));
        values = multiples(power * [1, 2, 5, 10].find((step) => (last - first) / (step * power) <= most), first, last);
      }
      values = values.filter((value) => this.place(value) >= low && this.place(value) <= high);
      const texts = this.log && high - low >= 1 ? values.map(written) : alike(values);
      return values.map((value, i) => [value, texts[i]]);
    }
  }

  function shade(value) {
    const full = value < 0 ? [33, 102, 172] : [178, 24, 43];
    return `rgb(${full.map((part) => Math.round(247 + (part - 247) * Math.min(Math.abs(value), 1)))})`;
  }

  function drawMark(parent, mark, x, y) {
    const [a, b, c, d] = mark.data, colour = colourOf(mark);
    const point = (u, v) => (Number.isFinite(x.pixel(u) + y.pixel(v)) ? `${x.pixel(u)} ${y.pixel(v)}` : null);
    const runs = (has) => a.reduce((found, _, i) => { // stretches without a gap
      if (has(i)) found.at(-1).push(i); else found.push([]);
      return found;
    }, [[]]).filter((run) => run.length);
    const stroke = (path, more) => make(parent, "path", {
      d: path, fill: "none", stroke: colour, "stroke-width": 1.4, "stroke-linejoin": "round",
      "stroke-dasharray": DASHES[mark.dash], ...more,
    });
    const fill = (path, opacity, own = colour) => make(parent, "path", { d: path, fill: own, opacity });
    const box = (left, right, bottom, top) => (point(left, bottom) && point(right, top)
      ? `M${point(left, bottom)}H${x.pixel(right)}V${y.pixel(top)}H${x.pixel(left)}z` : "");
    const joined = (step) => runs((i) => point(a[i], b[i]))
      .map((run) => run.map((i, n) => (n ? step(i) : `M${point(a[i], b[i])}`)).join("")).join("");
    const line = (i) => `L${point(a[i], b[i])}`;
    switch (mark.kind) {
      case "line": return stroke(joined(line));
      case "steps": return stroke(joined((i) => `H${x.pixel(a[i])}V${y.pixel(b[i])}`));
      case "area": return fill(`${joined(line)}z`, 0.3);
      case "points": return stroke(
        runs((i) => point(a[i], b[i])).flat().map((i) => `M${point(a[i], b[i])}${MARKERS[mark.marker]}`).join(""),
        { "stroke-width": { o: a.length > 2000 ? 3 : 5.5, ".": 4 }[mark.marker] || 1.4, "stroke-linecap": "round",
          "stroke-dasharray": "none", opacity: 0.85, class: "points" });
      case "band": return fill(runs((i) => point(a[i], b[i]) && point(a[i], c[i])).map((run) => (
        `M${[...run.map((i) => point(a[i], b[i])), ...run.reverse().map((i) => point(a[i], c[i]))].join("L")}z`)).join(""), 0.25);
      case "boxes": return fill(a.map((_, i) => box(a[i], b[i], c[i], d[i])).join(""), 0.6);
      case "upright": return stroke(Number.isFinite(x.pixel(a[0])) ? `M${x.pixel(a[0])} ${y.from}V${y.to}` : "");
      case "level": return stroke(Number.isFinite(y.pixel(a[0])) ? `M${x.from} ${y.pixel(a[0])}H${x.to}` : "");
      case "stripe": return fill(box(...x.range, ...a), 1);
      case "diagonal": return stroke(`M${x.range.map((end) => point(end, end)).join("L")}`);
      case "matrix": return mark.data.forEach((row, i) => row.forEach((value, j) => {
        if (value === null) return;
        fill(box(j - 0.5, j + 0.5, i - 0.5, i + 0.5), 1, shade(value));
        const style = { x: x.pixel(j), y: y.pixel(i) + 4, "text-anchor": "middle", fill: Math.abs(value) > 0.6 ? "#fff" : "#000" };
        if (x.pixel(1) - x.pixel(0) > 31) make(parent, "text", style, value.toFixed(2).replace("-0.00", "0.00"));
      }));
    }
  }

  // Each place in a mark that can be pointed at: its pixels, a handicap in pixels, and what to say of it.
  function* targets(mark, x, y, [left, top]) {
    const [a, b, c, d] = mark.data;
    const say = (scale, text) => (scale.label ? `${scale.label}: ${text}` : text);
    const both = (i) => [say(x, x.text(a[i])), say(y, y.text(b[i]))];
    const notes = (i) => mark.notes.map((note) => [note.name, note.texts[note.codes ? note.codes[i] : 0]])
      .filter(([, text]) => text !== undefined).map((pair) => pair.join(": "));
    if (mark.kind === "matrix") {
      const [i, j] = [Math.round(y.at(top)), Math.round(x.at(left))], value = mark.data[i]?.[j];
      if (typeof value === "number") yield [left, top, 0, () => [`${y.names[i]} and ${x.names[j]}: ${value.toFixed(4)}`]];
    } else if (mark.kind === "level") {
      if (mark.label) yield [left, y.pixel(a[0]), 8, () => [mark.label, say(y, y.text(a[0]))]];
    } else if (mark.kind === "upright") {
      yield [x.pixel(a[0]), top, 0, () => [mark.label, say(x, x.text(a[0]))]];
    } else if (mark.kind === "boxes") {
      const span = (scale, low, high) => say(scale, scale.names.length ? scale.text((low + high) / 2)
        : low ? `${written(low)} to ${written(high)}` : written(high));
      const within = (pixel, ...ends) => Math.min(Math.max(pixel, Math.min(...ends)), Math.max(...ends));
      for (let i = 0; i < a.length; i++) {
        yield [within(left, x.pixel(a[i]), x.pixel(b[i])), within(top, y.pixel(c[i]), y.pixel(d[i])), 4,
          () => [mark.label, span(x, a[i], b[i]), span(y, c[i], d[i])]];
      }
    } else if (mark.kind === "band") {
      for (let i = 0; i < a.length; i++) {
        const text = () => [mark.label, say(x, x.text(a[i])), say(y, `${y.text(b[i])} to ${y.text(c[i])}`)];
        if (b[i] !== null && c[i] !== null) for (const end of [b, c]) yield [x.pixel(a[i]), y.pixel(end[i]), 12, text];
      }
    } else if (!SIDES[mark.kind]) {
      for (let i = 0; i < a.length; i++) {
        const text = () => (mark.notes.length ? [...notes(i), ...both(i).slice(x.names.length ? 1 : 0)] : [mark.label, ...both(i)]);
        yield [x.pixel(a[i]), y.pixel(b[i]), mark.kind === "points" ? 0 : 6, text];
      }
    }
  }

  const tip = make(document.body, "div", { class: "tip", hidden: "" });

  class Panel {
    constructor(parent, spec, width, height, hidden) {
      Object.assign(this, { spec, width, height, hidden });
      this.node = make(parent, "div", { class: "panel", style: `width:${width}px;max-width:100%` });
      if (spec.own_legend) this.hidden = new Set();
      [this.x, this.y] = [new Scale(spec.x, spec.marks, 0), new Scale(spec.y, spec.marks, 1)];
      this.svg = make(this.node, "svg", { role: "img", "aria-label": [spec.title, spec.y.label, spec.x.label].filter(Boolean).join(", ") });
      this.reset = make(this.node, "button", {}, "Reset");
      if (spec.own_legend) legend(make(this.node, "div", { class: "legend" }), [this], this.hidden);
      this.reset.onclick = this.svg.ondblclick = () => this.zoom(this.x.whole, this.y.whole);
      this.svg.onpointerdown = (event) => {
        if (event.button) return;
        this.anchor = this.pointer(event);
        this.svg.setPointerCapture(event.pointerId);
        this.hover(event);
      };
      this.svg.onpointermove = (event) => (this.anchor ? this.drag(event) : this.hover(event));
      this.svg.onpointerup = (event) => this.drop(event);
      this.svg.onpointercancel = () => { this.anchor = null; };
      this.svg.onpointerleave = (event) => {
        if (event.pointerType === "touch") return;
        tip.hidden = true;
        this.cursor.setAttribute("d", "");
      };
      this.draw();
    }

    get marks() { return this.spec.marks.filter((mark) => !this.hidden.has(mark.label)); }

    draw() {
      const { svg, x, y, spec } = this, top = spec.title ? 26 : 10;
      const isMatrix = spec.marks[0]?.kind === "matrix";
      const rows = y.ticks((this.height - top - 42) / (y.names.length ? 14 : 32));
      const left = widest(rows) + (y.label ? 30 : 12);
      const width = this.width + (isMatrix ? left - INCH : 0), room = width - left - 14;
      let columns = x.ticks(room / (x.names.length && !x.label ? 15 : 45));
      for (let most = room / 45; x.label && most > 2 && columns.length * (widest(columns) + 14) > room; most -= 0.5) {
        columns = x.ticks(most);
      }
      const isTurned = x.names.length > 0 && columns.length * (widest(columns) + 6) > room;
      const bottom = this.height - 42, height = bottom + (x.label ? 42 : 26) + (isTurned ? widest(columns) - 12 : 0);
      [x.from, x.to] = [left, left + room];
      [y.from, y.to] = y.names.length ? [top, bottom] : [bottom, top];
      svg.replaceChildren();
      svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
      this.node.style.width = `${width}px`;
      const text = (words, u, v, anchor, turn = 0) => make(svg, "text", {
        transform: `translate(${u} ${v}) rotate(${turn})`, "text-anchor": anchor, fill: "#1d2329" }, words);
      const frame = { x: left, y: top, width: room, height: bottom - top };
      const inner = make(svg, "svg", { ...frame, viewBox: Object.values(frame).join(" ") }); // it clips the marks
      const grid = [...(x.names.length ? [] : columns.map(([at]) => `M${x.pixel(at)} ${top}V${bottom}`)),
        ...rows.map(([at]) => `M${left} ${y.pixel(at)}h${room}`)];
      make(inner, "path", { d: grid.join(""), stroke: "#edf0f2" });
      for (const mark of this.marks.sort((u, v) => (v.marker === ".") - (u.marker === "."))) drawMark(inner, mark, x, y);
      make(svg, "rect", { ...frame, fill: "none", stroke: "#8a939c" });
      const ticks = [...columns.map(([at]) => `M${x.pixel(at)} ${bottom}v4`), ...rows.map(([at]) => `M${left} ${y.pixel(at)}h-4`)];
      make(svg, "path", { d: ticks.join(""), stroke: "#8a939c" });
      for (const [at, words] of rows) text(words, left - 7, y.pixel(at) + 4, "end");
      for (const [at, words] of columns) {
        if (isTurned) text(words, x.pixel(at) + 4, bottom + 7, "end", -90);
        else if (x.pixel(at) + widthOf(words) / 2 <= width) text(words, x.pixel(at), bottom + 17, "middle");
      }
      text(shortened(spec.title, room), left + room / 2, 18, "middle");
      text(shortened(x.title, room), left + room / 2, height - 8, "middle");
      text(shortened(y.title, bottom + top), 14, (top + bottom) / 2, "middle", -90);
      this.cursor = make(svg, "path", { fill: "#1d232918", stroke: "#1d2329" });
      this.reset.hidden = x.range === x.whole && y.range === y.whole;
    }

    pointer(event) {
      const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
      return [x, y];
    }

    isInside(pixel, scale) { return (pixel - scale.from) * (pixel - scale.to) <= 0; }

    hover(event) {
      const { x, y } = this, at = this.pointer(event);
      let [nearest, found] = [40, null];
      for (const mark of this.marks) {
        for (const target of targets(mark, x, y, at)) {
          const distance = Math.hypot(target[0] - at[0], target[1] - at[1]) + target[2];
          if (distance <= nearest && this.isInside(target[0], x) && this.isInside(target[1], y)) [nearest, found] = [distance, target];
        }
      }
      tip.hidden = !found;
      this.cursor.setAttribute("d", found ? `M${found[0] - 5} ${found[1]}a5 5 0 1 0 10 0a5 5 0 1 0 -10 0` : "");
      if (!found) return;
      tip.textContent = found[3]().filter(Boolean).join("\n");
      tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
      tip.style.top = `${Math.max(0, event.clientY - tip.offsetHeight - 10)}px`;
    }

    drag(event) {
      const [left, top] = this.pointer(event);
      tip.hidden = true;
      this.cursor.setAttribute("d", `M${this.anchor.join(" ")}H${left}V${top}H${this.anchor[0]}z`);
    }

    drop(event) { // a drag along one axis leaves the other as it is
      const [start, end] = [this.anchor, this.pointer(event)];
      this.anchor = null;
      if (!start || Math.hypot(end[0] - start[0], end[1] - start[1]) < 12) return;
      this.zoom(...[this.x, this.y].map((scale, i) => {
        const [low, high] = [scale.at(start[i]), scale.at(end[i])].sort((u, v) => u - v);
        const range = [Math.max(low, scale.range[0]), Math.min(high, scale.range[1])];
        return Math.abs(end[i] - start[i]) < 8 || range[1] - range[0] <= 1e-11 * Math.abs(high) ? scale.range : range;
      }));
    }

    zoom(across, up) {
      [this.x.range, this.y.range] = [across, up];
      this.draw();
    }
  }

  function legend(node, panels, hidden) {
    const marks = panels.flatMap((panel) => panel.spec.marks);
    for (const label of new Set(marks.map((mark) => mark.label).filter(Boolean))) {
      const button = make(node, "button", { "aria-pressed": true }), sample = make(button, "svg", { width: 22, height: 12 });
      const kinds = new Map(marks.filter((mark) => mark.label === label).reverse().map((mark) => [mark.kind, mark]));
      for (const [kind, mark] of kinds) {
        const data = { points: [[11], [6]], band: [[0, 22], [1, 1], [11, 11]], boxes: [[0], [22], [1], [11]] }[kind];
        const same = { pixel: (value) => value };
        drawMark(sample, { ...mark, kind: data ? kind : "line", data: data || [[0, 22], [6, 6]] }, same, same);
      }
      button.append(label);
      button.onclick = () => {
        if (!hidden.delete(label)) hidden.add(label);
        button.setAttribute("aria-pressed", !hidden.has(label));
        panels.forEach((panel) => panel.draw());
      };
    }
  }

  document.querySelectorAll("script.chart").forEach((script, number) => {
    const node = script.parentNode.insertBefore(document.createElement("div"), script);
    try {
      const chart = JSON.parse(script.textContent), hidden = new Set();
      const above = make(node, "div", { class: "legend", style: `max-width:${chart.width * INCH}px` });
      const grid = make(node, "div", { class: "panels" });
      const size = [Math.floor((chart.width * INCH) / chart.across), chart.height * INCH];
      const panels = chart.panels.map((spec) => new Panel(grid, spec, ...size, hidden));
      legend(above, panels.filter((panel) => !panel.spec.own_legend), hidden);
      const hint = "Point at a plot for its values, drag to zoom, and double-click to zoom out. A click in a legend hides a series.";
      if (!number) make(node, "p", { class: "remark hint" }, hint);
    } catch (error) {
      make(node, "p", { class: "warning" }, `This figure could not be drawn. The numbers stand. ${error}`);
    }
  });
})();
