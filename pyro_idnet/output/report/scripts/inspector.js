// The chosen pixel: its place, its fractions with their intervals, its spectrum and the fit.

const byId = id => document.getElementById(id);

class Inspector {
  constructor(scene, view, maps, spectra, samples, places) {
    Object.assign(this, { scene, view, maps, spectra, samples, places });
    this.chart = new Chart(byId("pixel-chart"));
    for (const input of [byId("row"), byId("column")]) {
      input.addEventListener("change", () => this.goToTyped());
    }
  }

  goToTyped() {
    const inputs = [byId("row"), byId("column")], { grid } = this.view;
    const wrong = inputs.find(({ value, max }) => !/^\d+$/.test(value) || Number(value) > Number(max));
    if (wrong) {
      const typed = wrong.value ? `There is no ${wrong.id} ${wrong.value}. ` : "";
      return this.remark(`${typed}The ${wrong.id}s go from 0 to ${wrong.max}.`);
    }
    const [row, column] = inputs.map(input => Number(input.value));
    const kept = grid.placeOf(grid.nearestTo(row, column));
    this.view.goTo(grid.nearestTo(row, column));
    if (kept.row !== row || kept.column !== column) {
      this.remark(`This page lacks row ${row}, column ${column}, and shows the nearest that it keeps.`);
    }
  }

  remark(text) {
    Object.assign(byId("no-such-pixel"), { textContent: text, hidden: !text });
  }

  async show(pixel) {
    const known = this.maps.hasData(pixel);
    byId("inspector").ariaBusy = "true";
    this.remark("");
    const spectra = known ? await this.spectra.at(pixel) : { measured: [], fit: [] };
    if (pixel !== this.view.pixel) return; // a later click has overtaken this one
    byId("inspector").classList.toggle("no-data", !known);
    this.showPlace(pixel, known);
    this.showFractions(pixel, known);
    this.showRegionAndPlot();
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
    note.textContent = `x ${along(a, b, c)}, y ${along(d, e, f)} (${this.scene.crs})`;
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

  showRegionAndPlot() {
    const { region, plot } = this.places, { regions, materials } = this.scene, sentences = [];
    if (region in regions) sentences.push(`It lies in the region ${regions[region]}.`);
    if (plot) {
      const known = plot.known.flatMap((x, k) => (x === null ? [] : `${materials[k].name} ${percent(x)}`));
      sentences.push(`The label at row ${plot.row}, column ${plot.column} says ${known.join(", ")}.`);
    }
    byId("here").textContent = sentences.join(" ");
  }

  showSpectra(pixel, known, { measured, fit, tolerance }) {
    const { label, positions, signal } = this.scene.axis, { rmse } = this.maps.layers;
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
    const titled = text => ({ title: { text } });
    const layout = { xaxis: titled(label), yaxis: titled(signal), hovermode: "x" };
    const data = [line("measured", measured, "#1c2430", 2), line("fit", fit, "#f07f1a", 1.2)];
    return this.chart.draw({ data, layout });
  }
}
