// One layer on one canvas, as the view has it, with its colour scale and the chosen pixel's value.

const LEAST_MARK = 11, RULER = 80; // screen pixels

class MapFigure {
  constructor(figure, view, places) {
    Object.assign(this, { figure, view, places, canvas: figure.querySelector("canvas") });
    this.hasPlots = figure.classList.contains("with-plots");
    view.addEventListener("move", () => this.redraw());
    view.addEventListener("choose", () => this.show(this.layer));
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
    listenToPointers(this, view);
    listenToWheel(this, view);
  }

  part(selector) {
    return this.figure.querySelector(selector);
  }

  show(layer) {
    this.layer = layer;
    this.canvas.setAttribute("aria-label", layer.title);
    this.part(".scale").hidden = !layer.stops;
    if (layer.stops) {
      const { pixel } = this.view, { bottom, top, meaning, gradient } = legendOf(layer, this.view.grid);
      this.part(".scale i").style.background = `linear-gradient(to right, ${gradient})`;
      this.part(".bottom").textContent = bottom;
      this.part(".top").textContent = top;
      this.part(".meaning").textContent = meaning;
      const known = pixel !== null && !isNaN(layer.valueAt(pixel)), warning = layer.warning?.(pixel) ?? "";
      this.part(".reading").textContent = `at the mark: ${known ? layer.reading(pixel) : "no data"}${warning}`;
      this.part(".reading").classList.toggle("warning", Boolean(warning));
    }
    this.redraw();
  }

  pick(spot) {
    const point = this.pointAt(spot);
    const plot = this.hasPlots && this.places.plotNear(point, this.cellSize());
    if (plot) this.places.choosePlot(plot);
    else this.view.choose(this.view.grid.pixelAt(...point));
  }

  // In screen pixels.
  cellSize() {
    const { width, height } = this.canvas.getBoundingClientRect(), { grid, zoom } = this.view;
    return zoom * Math.min(width / grid.width, height / grid.height);
  }

  // From the window's coordinates to the grid's.
  pointAt([x, y]) {
    const box = this.canvas.getBoundingClientRect(), size = this.cellSize();
    return [
      this.view.x + (x - box.left - box.width / 2) / size,
      this.view.y + (y - box.top - box.height / 2) / size,
    ];
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  draw(forPaper = false) {
    const { canvas, view } = this, { grid } = view, size = this.cellSize();
    const { width, height } = canvas.getBoundingClientRect();
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.translate(width / 2 - size * view.x, height / 2 - size * view.y);
    pen.imageSmoothingEnabled = size * devicePixelRatio < 1;
    pen.drawImage(imageOf(this.layer, grid), 0, 0, size * grid.width, size * grid.height);
    this.places.draw(pen, size, this.hasPlots);

    const [x, y] = view.centreOfChoice(), side = Math.max(size + 3, LEAST_MARK), mark = new Path2D();
    mark.rect(size * x - side / 2, size * y - side / 2, side, side);
    strokeTwice(pen, mark, "#fff", 2);
    this.drawRuler(size);
    if (forPaper && !this.part(".ruler").hidden) this.paintRuler(pen, height);
  }

  // Into the picture, so that it is scaled along with it.
  paintRuler(pen, height) {
    const length = parseFloat(this.part(".ruler i").style.width), text = this.part(".ruler span").textContent;
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    Object.assign(pen, { font: "13px sans-serif", fillStyle: "#fff" });
    pen.fillRect(0, height - 20, length + pen.measureText(text).width + 18, 20);
    pen.fillStyle = "#000";
    pen.fillRect(6, height - 11, length, 3);
    pen.fillText(text, length + 12, height - 5);
  }

  // The longest round length that fits: on the ground where that is known, and else in pixels.
  drawRuler(cellSize) {
    const { metres, step, arrangement } = this.view.grid.scene;
    this.part(".ruler").hidden = arrangement === "folded";
    if (!cellSize) return;
    const perScreenPixel = ((metres ?? 1) * step) / cellSize, most = RULER * perScreenPixel;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = Number((power * [5, 2, 1].find(digit => digit * power <= most)).toPrecision(1));
    const ground = length >= 1000 ? `${length / 1000} km` : `${length} m`;
    this.part(".ruler i").style.width = `${length / perScreenPixel}px`;
    this.part(".ruler span").textContent = metres ? ground : `${length} pixel${length === 1 ? "" : "s"}`;
  }
}
