// Loads the data, and ties the maps, the controls and the inspector together.

function connectMaps(scene, view, layers, places) {
  const figures = new Map();
  for (const figure of document.querySelectorAll(".map")) {
    figures.set(figure, new MapFigure(figure, view, places));
    figures.get(figure).show(layers[figure.dataset.layer] ?? layers.picture);
  }
  const lines = byId("fractions").querySelectorAll("tbody tr");
  const showLayer = name => {
    byId("layer").value = name;
    figures.get(byId("chosen")).show(layers[name]);
    lines.forEach((line, k) => line.classList.toggle("chosen", name.endsWith(`-${k}`)));
    view.dispatchEvent(new Event("layer"));
  };
  byId("layer").addEventListener("change", event => showLayer(event.target.value));
  lines.forEach((line, k) => line.addEventListener("click", () => showLayer(`fraction-${k}`)));
  const shares = scene.materials.map(material => material.share);
  showLayer(`fraction-${shares.indexOf(Math.max(...shares))}`);

  byId("kind").addEventListener("change", ({ target }) => {
    document.querySelectorAll(".material .map").forEach((figure, k) => {
      figures.get(figure).show(layers[`${target.value}-${k}`]);
    });
  });
  readAddress(view, showLayer, layers);
  addEventListener("hashchange", () => readAddress(view, showLayer, layers));
  keepAddress(view);
  preparePrinting([...figures.values()]);
}

function connectZoomButtons(view) {
  // A button that a click disables would swallow the keys, and Safari gives no button the focus.
  const focusMap = () => byId("chosen").querySelector("canvas").focus({ preventScroll: true });
  for (const button of document.querySelectorAll("#explorer .pair button")) {
    button.addEventListener("click", event => {
      if (event.detail) focusMap();  // at once, since a key may come before any timer
      else setTimeout(() => button.disabled && focusMap());
    });
  }
  byId("zoom-in").addEventListener("click", () => view.zoomOnChoice(2));
  byId("zoom-out").addEventListener("click", () => view.zoomOnChoice(0.5));
  byId("zoom-reset").addEventListener("click", () => view.zoomBy(0));
  const update = () => {
    document.body.classList.toggle("zoomed", view.zoom > 1);
    byId("zoom-out").disabled = byId("zoom-reset").disabled = view.zoom === 1;
    byId("zoom-in").disabled = view.zoom === view.mostZoom;
  };
  view.addEventListener("move", update);
  update();
}

// The middle, or the next pixel with data, so that the inspector doesn't start empty.
function firstChoice(grid, hasData) {
  const middle = grid.pixelAt(grid.width / 2, (grid.height - 1) / 2) ?? 0;
  for (let offset = 0; offset < grid.count; offset++) {
    if (hasData((middle + offset) % grid.count)) return (middle + offset) % grid.count;
  }
  return middle;
}

async function start() {
  const scene = jsonIn(byId("scene")), grid = new Grid(scene), view = new View(grid);
  document.body.style.setProperty("--aspect", grid.width / grid.height);
  const maps = await loadLayers(scene, grid.count);
  view.choose(firstChoice(grid, maps.hasData));
  const places = new Places(scene, view, scene.zones && await unpack(scene.zones));
  connectMaps(scene, view, maps.layers, places);
  connectZoomButtons(view);
  listenToKeys(view);

  const bands = scene.axis.positions.filter(position => position !== null).length;
  const spectra = new PixelSpectra(jsonIn(byId("pixel-spectra")), bands, grid.count, maps.hasData);
  const samples = scene.samples && JSON.parse(await inflatedText(scene.samples));
  const inspector = new Inspector(scene, view, maps, spectra, samples, places);
  view.addEventListener("choose", () => inspector.show(view.pixel));
  await inspector.show(view.pixel);
  const charts = await drawStoredCharts();
  places.link([...document.querySelectorAll("#labels .chart")].map(chart => charts.get(chart)));
}

document.body.ariaBusy = "true";
try {
  await start();
} catch (error) {
  byId("failure").hidden = false;
  throw error;
} finally {
  document.body.ariaBusy = "false";
}
