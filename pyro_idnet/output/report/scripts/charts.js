// Plotly's charts, with their shared look, and zooming by buttons, keys and fingers.

const CHART_KEYS = { ArrowLeft: [1, -0.2], ArrowRight: [1, 0.2], "+": [2], "=": [2], "-": [0.5] };
let plotlyLoaded;

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = await inflatedText(document.getElementById("plotly").textContent);
  document.head.append(script);
}

class Chart {
  constructor(element) {
    Object.assign(this, { element, hidden: new Set() });
    const holder = element.closest(".with-chart");
    const act = { in: () => this.zoomBy(2), out: () => this.zoomBy(0.5), reset: () => this.reset() };
    for (const button of holder.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", act[button.dataset.zoom]);
    }
    for (const button of holder.querySelectorAll("[data-curve]")) {
      button.addEventListener("click", () => this.toggle(button));
    }
    element.parentElement.addEventListener("keydown", event => this.press(event));
    this.listenToFingers();
  }

  // New curves keep the zoom along x. Along y they may lie anywhere, so that follows them.
  async draw({ data, layout }) {
    await (plotlyLoaded ??= loadPlotly());
    const kept = this.element.layout?.xaxis.autorange === false && this.range("xaxis");
    this.whole = layout;
    this.data = data.map((trace, index) => ({ ...trace, visible: !this.hidden.has(index) }));
    return this.show(kept || null);
  }

  show(x, y = x && this.spanIn(x)) {
    const isTouched = this.wasPinched || matchMedia("(pointer: coarse)").matches;
    const axis = { gridcolor: "#e8ebef", zeroline: false, automargin: true };
    const titled = { ...axis, title: { standoff: 6, font: { size: 12 } }, ticklabelstandoff: 3 };
    const look = {
      font: { family: getComputedStyle(this.element).fontFamily, size: 11.5, color: "#5d6877" },
      margin: { l: 40, r: 10, t: 6, b: 38 },
      showlegend: false,
      hoverlabel: { namelength: -1 },
      // A finger that drags up or down a chart means to scroll the page.
      dragmode: isTouched ? false : "zoom",
      xaxis: titled,
      yaxis: { ...titled, hoverformat: ".4~g" },
    };
    const layout = { ...structuredClone(this.whole), template: { layout: look } };
    if (x) Object.assign(layout.xaxis, { range: x, autorange: false, dtick: undefined });
    if (y) Object.assign(layout.yaxis, { range: y, autorange: false, dtick: undefined });
    const config = { displayModeBar: false, responsive: true, showTips: false };
    if (isTouched) config.doubleClick = false; // Plotly takes two fingers for one, and would reset
    return Plotly.react(this.element, this.data, layout, config);
  }

  range(axis) {
    return [...this.element.layout[axis].range];
  }

  // Of the curves' values between two places, with a margin.
  spanIn([from, to]) {
    let [low, high] = [Infinity, -Infinity];
    for (const { x, y } of this.data.filter(trace => trace.visible)) {
      y.forEach((value, i) => {
        if (value === null || x[i] < from || x[i] > to) return;
        [low, high] = [Math.min(low, value), Math.max(high, value)];
      });
    }
    const margin = 0.06 * (high - low);
    return high > low ? [low - margin, high + margin] : null;
  }

  // `shift` and `about` are shares of the width in sight.
  zoomBy(factor, shift = 0, about = 0.5) {
    if (!this.element.layout) return;
    const places = this.data.flatMap(trace => trace.x).filter(x => x !== null).sort((a, b) => a - b);
    const [first, last] = this.whole.xaxis.range ?? [places[0], places.at(-1)];
    const [from, to] = this.range("xaxis"), width = (to - from) / factor;
    if (!(width < last - first)) return this.reset();
    const left = clamp(from + (about + shift) * (to - from) - about * width, first, last - width);
    this.show([left, left + width]);
  }

  reset() {
    if (this.element.layout) this.show(null);
  }

  toggle(button) {
    const curve = Number(button.dataset.curve);
    if (!this.hidden.delete(curve)) this.hidden.add(curve);
    button.setAttribute("aria-pressed", !this.hidden.has(curve));
    if (this.data) this.draw({ data: this.data, layout: this.whole });
  }

  press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in CHART_KEYS) this.zoomBy(...CHART_KEYS[event.key]);
    else if (event.key === "0") this.reset();
    else return;
    event.preventDefault();
  }

  listenToFingers() {
    const { element } = this, fingers = new Map();
    element.addEventListener("pointerdown", event => {
      if (event.pointerType === "touch") fingers.set(event.pointerId, spotOf(event));
      this.wasPinched ||= fingers.size > 1;
    });
    element.addEventListener("pointermove", event => {
      if (!fingers.has(event.pointerId)) return;
      const before = gripOf(fingers), box = element.getBoundingClientRect();
      const after = gripOf(fingers.set(event.pointerId, spotOf(event)));
      if (fingers.size === 1 && element.layout?.xaxis.autorange) return; // there is nowhere to pan
      element.setPointerCapture(event.pointerId); // since drawing replaces what the finger touched
      const [from, to] = [before, after].map(({ middle }) => (middle[0] - box.left) / box.width);
      this.zoomBy(before.span ? after.span / before.span : 1, from - to, from);
    });
    for (const end of ["pointerup", "pointercancel"]) {
      addEventListener(end, event => fingers.delete(event.pointerId));
    }
  }
}

// One at a time, so that the maps answer meanwhile. A folded one has no size until it is opened.
async function drawStoredCharts() {
  const charts = new Map();
  for (const stored of document.querySelectorAll(".chart > script")) {
    const chart = new Chart(stored.parentElement), fold = stored.closest("details:not([open])");
    charts.set(chart.element, chart);
    if (fold) fold.addEventListener("toggle", () => chart.draw(jsonIn(stored)), { once: true });
    else await chart.draw(jsonIn(stored));
    await new Promise(resume => setTimeout(resume));
  }
  return charts;
}
