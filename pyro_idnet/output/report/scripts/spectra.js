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
    const [basis, weights, corrections] = await this.unpacked(number);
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
      const correction = band => corrections[(which * this.bands + band) * size + place];
      return Array.from(sums, (sum, band) => tolerance * (sum + correction(band)));
    });
    return { measured, fit, tolerance };
  }

  // One tile is kept, since the next click is likely to be near.
  unpacked(number) {
    if (this.last?.number !== number) {
      const { weights, corrections } = this.stored.tiles[number];
      const arrays = Promise.all([this.stored.basis, weights, corrections].map(unpack));
      this.last = { number, arrays };
    }
    return this.last.arrays;
  }
}
