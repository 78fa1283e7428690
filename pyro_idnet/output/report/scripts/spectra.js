// A pixel's measured spectrum and fit, from the tiles of compression.py.

class PixelSpectra {
  constructor(stored, bands, count, hasData) {
    Object.assign(this, { stored, bands, total: 0 });
    // Only the pixels with data are stored.
    this.ranks = Int32Array.from({ length: count }, (_, p) => (hasData(p) ? this.total++ : -1));
  }

  async at(pixel) {
    const { perTile, basisUnit, tiles } = this.stored, rank = this.ranks[pixel];
    const number = Math.floor(rank / perTile), place = rank % perTile;
    const size = Math.min(perTile, this.total - number * perTile);
    const [basis, weights, corrections] = await this.unpacked(number, size);
    const { tolerance } = tiles[number], components = basis.length / this.bands;
    const sums = new Float64Array(this.bands);
    const [measured, fit] = [0, 1].map(which => {
      // The fit's weights add to the measured spectrum's.
      for (let k = 0; k < components; k++) {
        const weight = basisUnit * weights[(which * components + k) * size + place];
        for (let band = 0; band < this.bands; band++) {
          sums[band] += weight * basis[k * this.bands + band];
        }
      }
      const correction = band => corrections[(which * size + place) * this.bands + band];
      return Array.from(sums, (sum, band) => tolerance * (sum + correction(band)));
    });
    return { measured, fit, tolerance };
  }

  // One tile is kept, since the next click is likely to be near.
  unpacked(number, size) {
    if (this.last?.number !== number) {
      this.last = { number, arrays: this.arraysOf(this.stored.tiles[number], size) };
    }
    return this.last.arrays;
  }

  async arraysOf(tile, size) {
    const packed = [this.stored.basis, tile.weights, tile.skips, tile.corrections];
    const [basis, weights, skips, values] = await Promise.all(packed.map(unpack));
    const corrections = new Float64Array(2 * size * this.bands);
    let place = -1;
    skips.forEach((skip, i) => { corrections[place += skip + 1] = values[i]; });
    return [basis, weights, corrections];
  }
}
