// The regions' outlines and the labelled plots, on the maps and beside their tables and charts.

const PLOT_RADIUS = 5, PLOT_REACH = 8; // screen pixels
const MARKED = "#ff2d95";

class Places {
  constructor(scene, view, zones) {
    Object.assign(this, { scene, view, zones, plot: null, shows: { regions: true, plots: true } });
    const { grid } = view;
    this.plots = scene.plots.map(plot => ({
      ...plot, pixel: grid.nearestTo(plot.row, plot.column), at: grid.pointOf(plot.row, plot.column),
    }));
    this.outlines = zones && outlinesOf(zones, grid);
    view.addEventListener("choose", () => this.follow(view.pixel));
    this.follow(view.pixel);
    for (const box of document.querySelectorAll("[data-shows]")) {
      box.addEventListener("change", () => {
        this.shows[box.dataset.shows] = box.checked;
        view.moveTo(view.x, view.y);
      });
    }
    for (const table of document.querySelectorAll(".scrolls")) {
      const tell = () => { byId("sideways").hidden = table.scrollWidth <= table.clientWidth; };
      new ResizeObserver(tell).observe(table);
    }
    for (const line of document.querySelectorAll("#regions tbody tr")) {
      const goThere = () => view.goTo(this.middleOf(line.sectionRowIndex));
      line.querySelector("button")?.addEventListener("click", goThere);
    }
  }

  // In a thinned scene a plot's own pixel may not be kept, so only a click on the plot picks it.
  follow(pixel) {
    const { row, column } = this.view.grid.placeOf(pixel);
    if (this.plot?.pixel !== pixel) {
      this.plot = this.plots.find(plot => plot.row === row && plot.column === column) ?? null;
    }
    this.region = this.zones?.[pixel] ?? -1;
    document.querySelectorAll("#regions tbody tr").forEach((line, region) => {
      line.classList.toggle("chosen", region === this.region);
    });
  }

  choosePlot(plot) {
    this.plot = plot;
    this.view.goTo(plot.pixel);
  }

  plotNear([x, y], cellSize) {
    const distance = plot => cellSize * Math.hypot(plot.at[0] - x, plot.at[1] - y);
    const near = this.plots.filter(plot => this.shows.plots && distance(plot) < PLOT_REACH);
    return near.sort((a, b) => distance(a) - distance(b))[0];
  }

  middleOf(region) {
    const pixels = [...this.zones.keys()].filter(pixel => this.zones[pixel] === region);
    const { row } = this.view.grid.placeOf(pixels[pixels.length >> 1]);
    const across = pixels.filter(pixel => this.view.grid.placeOf(pixel).row === row);
    return across[across.length >> 1] ?? null;
  }

  // A click on a dot marks its plot, and a marked plot's dots stand out.
  link(charts) {
    const mark = () => {
      for (const chart of charts) {
        const dot = chart.data[1].customdata.indexOf(this.plot?.label);
        const selectedpoints = dot < 0 ? null : [dot];
        if (String(selectedpoints) === String(chart.data[1].selectedpoints ?? null)) continue;
        const data = [chart.data[0], { ...chart.data[1], selectedpoints }];
        chart.draw({ data, layout: chart.whole });
      }
    };
    for (const chart of charts) {
      chart.element.on("plotly_click", ({ points: [{ customdata }] }) => {
        const plot = this.plots.find(({ label }) => label === customdata);
        if (plot) this.choosePlot(plot);
      });
    }
    this.view.addEventListener("choose", mark);
    mark();
  }

  // The pen's unit is a screen pixel, and a cell is `size` of them.
  draw(pen, size, withPlots) {
    if (this.outlines && this.shows.regions) {
      const scaled = paths => paths.reduce((all, path) => {
        all.addPath(path, new DOMMatrix().scale(size));
        return all;
      }, new Path2D());
      strokeTwice(pen, scaled([...this.outlines.values()]), "#fff", 1);
      const chosen = this.outlines.get(this.region);
      if (chosen) strokeTwice(pen, scaled([chosen]), MARKED, 2);
    }
    if (!withPlots || !this.shows.plots) return;
    const rings = (plots, radius) => plots.reduce((path, { at: [x, y] }) => {
      path.moveTo(size * x + radius, size * y);
      path.arc(size * x, size * y, radius, 0, 2 * Math.PI);
      return path;
    }, new Path2D());
    strokeTwice(pen, rings(this.plots, PLOT_RADIUS - (this.plots.length > 200) * 2), "#fff", 1.2);
    if (this.plot) strokeTwice(pen, rings([this.plot], 2 * PLOT_RADIUS), MARKED, 2.5);
  }
}

// Each region's edges, in cells.
function outlinesOf(zones, grid) {
  const outlines = new Map();
  zones.forEach((region, pixel) => {
    if (region < 0) return;
    if (!outlines.has(region)) outlines.set(region, new Path2D());
    const [x, y] = grid.cellOf(pixel), path = outlines.get(region);
    for (const [dx, dy] of Object.values(ARROWS)) {
      if (zones[grid.pixelAt(x + dx, y + dy)] === region) continue;
      path.moveTo(x + (dx > 0), y + (dy > 0));
      path.lineTo(x + (dx >= 0), y + (dy >= 0));
    }
  });
  return outlines;
}

// Over black, so that the line shows on any colour.
function strokeTwice(pen, path, colour, width) {
  for (const [strokeStyle, lineWidth] of [["#000", width + 1.6], [colour, width]]) {
    Object.assign(pen, { strokeStyle, lineWidth, lineCap: "square" });
    pen.stroke(path);
  }
}
