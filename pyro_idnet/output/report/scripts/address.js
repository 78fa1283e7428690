// The page's address holds the pixel and the map, so that a link or a reload comes back to them.

function readAddress(view, showLayer, layers) {
  const wanted = new URLSearchParams(location.hash.slice(1));
  const [row, column] = ["row", "column"].map(axis => parseInt(wanted.get(axis)));
  if (Object.hasOwn(layers, wanted.get("map")) && layers[wanted.get("map")].valueAt) {
    showLayer(wanted.get("map"));
  }
  if (row >= 0 && column >= 0) view.goTo(view.grid.nearestTo(row, column));
}

function keepAddress(view) {
  const write = () => {
    const place = { ...view.grid.placeOf(view.pixel), map: byId("layer").value };
    try {
      history.replaceState(null, "", `#${new URLSearchParams(place)}`);
    } catch { // Browsers limit how often, as when an arrow key is held.
    }
  };
  view.addEventListener("choose", write);
  view.addEventListener("layer", write);
}
