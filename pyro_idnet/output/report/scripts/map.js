// One layer on one canvas, as the view has it, with its colour scale and the chosen pixel's value.

const LEAST_MARK = 11; // screen pixels

class MapFigure {
  constructor(figure, view) {
    Object.assign(this, { figure, view, canvas: figure.querySelector("canvas") });
    view.addEventListener("move", () => this.redraw());
    view.addEventListener("choose", () => this.show(this.layer));
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
    listenToPointers(this, view);
    listenToWheel(this, view, Boolean(figure.closest(".pair")));
    listenToKeys(this, view);
  }

  show(layer) {
    this.layer = layer;
    this.canvas.ariaLabel = layer.title;
    if (layer.stops) {
      const part = selector => this.figure.querySelector(selector), { pixel } = this.view;
      part(".scale i").style.background = `linear-gradient(to right, ${layer.stops})`;
      part(".bottom").textContent = layer.bottom;
      part(".top").textContent = layer.topText;
      const known = pixel !== null && !isNaN(layer.valueAt(pixel));
      part(".reading").textContent = `at the mark: ${known ? layer.reading(pixel) : "no data"}`;
    }
    this.redraw();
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

  draw() {
    const { canvas, view } = this, { grid } = view, size = this.cellSize();
    const { width, height } = canvas.getBoundingClientRect();
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.translate(width / 2 - size * view.x, height / 2 - size * view.y);
    pen.imageSmoothingEnabled = size * devicePixelRatio < 1;
    pen.drawImage(imageOf(this.layer, grid), 0, 0, size * grid.width, size * grid.height);

    const [x, y] = view.centreOfChoice(), side = Math.max(size + 3, LEAST_MARK);
    for (const [strokeStyle, lineWidth] of [["#000", 4], ["#fff", 2]]) { // one shows on any colour
      Object.assign(pen, { strokeStyle, lineWidth });
      pen.strokeRect(size * x - side / 2, size * y - side / 2, side, side);
    }
  }
}
