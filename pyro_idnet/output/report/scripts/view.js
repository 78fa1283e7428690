// What all the maps share: the part of the grid in sight, and the chosen pixel.

const FEWEST_CELLS = 8; // along the longer side, at the closest zoom

class View extends EventTarget {
  constructor(grid) {
    super();
    this.grid = grid;
    this.pixel = null;
    this.mostZoom = Math.max(1, Math.max(grid.width, grid.height) / FEWEST_CELLS);
    this.moveTo(0, 0, 1);
  }

  // The centre, in cells. It keeps as far from the edges as the zoom allows.
  moveTo(x, y, zoom = this.zoom) {
    const inside = (centre, size) => clamp(centre, size / zoom / 2, size - size / zoom / 2);
    Object.assign(this, { x: inside(x, this.grid.width), y: inside(y, this.grid.height), zoom });
    this.dispatchEvent(new Event("move"));
  }

  // The point (x, y) stays where it is on the screen.
  zoomBy(factor, [x, y] = [this.x, this.y]) {
    const zoom = clamp(this.zoom * factor, 1, this.mostZoom), kept = this.zoom / zoom;
    this.moveTo(x + (this.x - x) * kept, y + (this.y - y) * kept, zoom);
  }

  // Towards the chosen pixel if that is in sight, as a button or a key has no point of its own.
  zoomOnChoice(factor) {
    this.zoomBy(factor, this.choiceInSight() ? this.centreOfChoice() : undefined);
  }

  choose(pixel) {
    if (pixel === null) return;
    this.pixel = pixel;
    this.dispatchEvent(new Event("choose"));
  }

  goTo(pixel) {
    this.choose(pixel);
    if (!this.choiceInSight()) this.moveTo(...this.centreOfChoice());
  }

  centreOfChoice() {
    return this.grid.cellOf(this.pixel).map(edge => edge + 0.5);
  }

  choiceInSight() {
    const [x, y] = this.centreOfChoice(), reach = 0.5 / this.zoom;
    return Math.abs(x - this.x) < reach * this.grid.width
      && Math.abs(y - this.y) < reach * this.grid.height;
  }
}
