// The chosen pixel: its place, its fractions with their intervals, its spectrum and the fit.

const byId = id => document.getElementById(id);

class Inspector {
  constructor(scene, view, maps, spectra, samples) {
    Object.assign(this, { scene, view, maps, spectra, samples });
    for (const input of [byId("row"), byId("column")]) {
      input.addEventListener("change", () => {
        view.goTo(view.grid.nearestTo(Number(byId("row").value), Number(byId("column").value)));
      });
    }
  }

  async show(pixel) {
    const known = this.maps.hasData(pixel);
    byId("inspector").ariaBusy = "true";
    const spectra = known ? await this.spectra.at(pixel) : { measured: [], fit: [] };
    if (pixel !== this.view.pixel) return; // a later click has overtaken this one
    byId("inspector").classList.toggle("no-data", !known);
    this.showPlace(pixel, known);
    this.showFractions(pixel, known);
    await this.showSpectra(pixel, known, spectra);
    byId("inspector").ariaBusy = String(pixel !== this.view.pixel);
  }

  showPlace(pixel, known) {
    const { row, column } = this.view.grid.placeOf(pixel), { transform, width } = this.scene;
    byId("row").value = row;
    byId("column").value = column;
    const place = width === 1 ? `Row ${row}` : `Row ${row}, column ${column}`;
    byId("place").textContent = (this.samples?.[pixel] ?? place) + (known ? "" : ": no data");
    if (!transform) return;
    const [a, b, c, d, e, f] = transform, note = document.createElement("small");
    const decimals = clamp(1 - Math.floor(Math.log10(Math.hypot(a, d))), 0, 12);
    const along = (across, down, corner) =>
      (corner + across * (column + 0.5) + down * (row + 0.5)).toFixed(decimals);
    note.textContent = `x ${along(a, b, c)}, y ${along(d, e, f)}`;
    byId("place").append(" ", note);
  }

  showFractions(pixel, known) {
    byId("fractions").querySelectorAll("tbody tr").forEach((line, material) => {
      const fraction = this.maps.fractionAt(material, pixel), { mean, lower, upper } = fraction;
      line.querySelector(".mean").textContent = known ? percent(mean) : "";
      line.querySelector(".interval").textContent = known ? intervalText(fraction) : "";
      const reach = { left: percent(lower), width: percent(upper - lower) };
      Object.assign(line.querySelector(".bar i").style, reach);
      line.querySelector(".bar b").style.left = percent(mean);
    });
    byId("unexplained").hidden = this.maps.layers.unexplained?.valueAt(pixel) !== 1;
  }

  showSpectra(pixel, known, { measured, fit, tolerance }) {
    const { label, positions } = this.scene.axis, { rmse } = this.maps.layers;
    byId("residual").textContent = known && rmse ? `the model's RMSE ${rmse.reading(pixel)}` : "";
    const smoothed = tolerance > rmse?.valueAt(pixel) / 2;
    byId("tolerance").textContent = !known ? ""
      : `The curves are stored compressed, each value to within ${tolerance}.`
        + (smoothed ? " Finer detail, such as most of the noise, is smoothed away." : "");
    const line = (name, values, color, width) => {
      let band = 0; // a position of null breaks the line, and has no band
      const y = positions.map(position => (position === null ? null : values[band++] ?? null));
      const mode = values.length < 20 ? "lines+markers" : "lines";
      return { name, x: positions, y, mode, line: { color, width } };
    };
    // With a constant uirevision, a zoom on an absorption feature outlasts the next click.
    const layout = { xaxis: { title: { text: label } }, hovermode: "x", uirevision: "kept" };
    const data = [line("measured", measured, "#1c2430", 2), line("fit", fit, "#f07f1a", 1.2)];
    return drawChart(byId("pixel-chart"), { data, layout });
  }
}
