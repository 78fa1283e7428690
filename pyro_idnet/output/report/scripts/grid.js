// Where each kept pixel lies: in the scene, by row and column, and on the maps, by x and y.
// Pixels are numbered along the scene's rows.

const FOLDED_ASPECT = 2;

class Grid {
  constructor(scene) {
    this.scene = scene;
    this.count = scene.height * scene.width;
    this.turned = scene.arrangement === "turned";
    this.width = this.turned ? scene.height : scene.width;
    if (scene.arrangement === "folded") {
      this.width = Math.min(this.count, Math.ceil(Math.sqrt(FOLDED_ASPECT * this.count)));
    }
    this.height = Math.ceil(this.count / this.width);
  }

  // A quarter turn, which unlike a transpose doesn't mirror the scene.
  cellOf(pixel) {
    if (!this.turned) return [pixel % this.width, Math.floor(pixel / this.width)];
    return [Math.floor(pixel / this.height), this.height - 1 - (pixel % this.height)];
  }

  // The centre of any pixel of the scene, kept or not.
  pointOf(row, column) {
    const { step, arrangement } = this.scene, [down, across] = [row / step + 0.5, column / step + 0.5];
    if (arrangement === "folded") return this.cellOf(this.nearestTo(row, column)).map(x => x + 0.5);
    return this.turned ? [down, this.height - across] : [across, down];
  }

  pixelAt(x, y) {
    [x, y] = [Math.floor(x), Math.floor(y)];
    if (x < 0 || y < 0 || x >= this.width || y >= this.height) return null;
    const pixel = this.turned ? x * this.height + this.height - 1 - y : y * this.width + x;
    return pixel < this.count ? pixel : null;
  }

  placeOf(pixel) {
    const { width, step } = this.scene;
    return { row: step * Math.floor(pixel / width), column: step * (pixel % width) };
  }

  nearestTo(row, column) {
    const { height, width, step } = this.scene;
    const kept = (index, size) => clamp(Math.round(index / step), 0, size - 1);
    return kept(row, height) * width + kept(column, width);
  }
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}
