// The maps of layers.py. A layer gives each pixel's colour, and its value in words.

const SHADES = 256;

async function loadLayers(scene, count) {
  const { unit, widthTop } = scene.fractions;
  const packed = [scene.picture, ...["mean", "below", "above"].map(key => scene.fractions[key])];
  const [picture, mean, below, above] = await Promise.all(packed.map(unpack));
  const fractionAt = (material, pixel) => {
    const i = material * count + pixel;
    const [lower, upper] = [mean[i] - below[i], mean[i] + above[i]];
    return { mean: unit * mean[i], lower: unit * lower, upper: unit * upper };
  };
  const colourAt = pixel => [0, 1, 2].map(channel => picture[channel * count + pixel]);
  const layers = {
    picture: { title: "The scene", colourAt: p => (isNaN(picture[p]) ? null : colourAt(p)) },
  };
  scene.materials.forEach(({ name }, material) => {
    const at = pixel => fractionAt(material, pixel);
    const reading = pixel => `${percent(at(pixel).mean)} (${intervalText(at(pixel))})`;
    layers[`fraction-${material}`] = scalarLayer({
      title: name, stops: scene.scales.fraction, top: 1, topText: "100%", reading,
      valueAt: pixel => unit * mean[material * count + pixel],
    });
    layers[`width-${material}`] = scalarLayer({
      title: `Uncertainty of ${name}`, stops: scene.scales.doubt, top: widthTop, reading,
      topText: `${Number((100 * widthTop).toPrecision(2))}% wide`,
      valueAt: pixel => at(pixel).upper - at(pixel).lower,
    });
  });
  for (const { name, title, bottom, top, decimals, values } of scene.fitMaps) {
    const whole = await unpack(values), valueAt = pixel => whole[pixel] / 10 ** decimals;
    layers[name] = scalarLayer({
      title, stops: scene.scales.doubt, bottom, top, topText: String(top), valueAt,
      reading: pixel => valueAt(pixel).toFixed(decimals),
    });
  }
  return { layers, fractionAt, hasData: pixel => !isNaN(mean[pixel]) };
}

function scalarLayer({ bottom = 0, ...layer }) {
  const colours = palette(layer.stops), span = layer.top - bottom;
  const shade = value => Math.round((SHADES - 1) * clamp((value - bottom) / span, 0, 1));
  return { ...layer, bottom, colourAt: pixel => colours[shade(layer.valueAt(pixel))] };
}

function palette(stops) {
  const rgb = stops.map(stop => [1, 3, 5].map(at => parseInt(stop.slice(at, at + 2), 16)));
  return Array.from({ length: SHADES }, (_, shade) => {
    const along = (shade / (SHADES - 1)) * (rgb.length - 1);
    const stop = Math.min(Math.floor(along), rgb.length - 2);
    return rgb[stop].map((from, c) => from + (along - stop) * (rgb[stop + 1][c] - from));
  });
}

// Painted on first use. Pixels without data stay transparent.
function imageOf(layer, grid) {
  if (layer.image) return layer.image;
  const painted = new ImageData(grid.width, grid.height);
  for (let pixel = 0; pixel < grid.count; pixel++) {
    const colour = layer.colourAt(pixel);
    if (!colour) continue;
    const [x, y] = grid.cellOf(pixel), at = 4 * (y * grid.width + x);
    for (let channel = 0; channel < 3; channel++) painted.data[at + channel] = colour[channel];
    painted.data[at + 3] = 255;
  }
  layer.image = document.createElement("canvas");
  Object.assign(layer.image, { width: grid.width, height: grid.height });
  layer.image.getContext("2d").putImageData(painted, 0, 0);
  return layer.image;
}

function percent(share) {
  return `${(100 * share).toFixed(1)}%`;
}

function intervalText({ lower, upper }) {
  return `${(100 * lower).toFixed(1)}–${percent(upper)}`;
}
