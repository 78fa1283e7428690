// The maps of layers.py. A layer gives each pixel's colour, and its value in words.

const SHADES = 256;
const UNEXPLAINED = ", but the model can't explain this pixel";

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
  for (const { name, title, note, bottom, top, decimals, values } of scene.fitMaps) {
    const whole = await unpack(values), valueAt = pixel => whole[pixel] / 10 ** decimals;
    const reading = pixel => valueAt(pixel).toFixed(decimals);
    const layer = { title, note, stops: scene.scales.doubt, bottom, top, text: String, valueAt, reading };
    layers[name] = scalarLayer(name === "unexplained" ? flagged(layer, scene.scales.flag) : layer);
  }
  const warning = pixel => (layers.unexplained?.valueAt(pixel) === 1 ? UNEXPLAINED : "");
  const rounded = share => Number((100 * share).toPrecision(2));
  scene.materials.forEach(({ name }, material) => {
    const at = pixel => fractionAt(material, pixel), width = pixel => at(pixel).upper - at(pixel).lower;
    layers[`fraction-${material}`] = scalarLayer({
      title: name, note: `share of the pixel that is ${name}`, stops: scene.scales.fraction, top: 1,
      text: share => `${rounded(share)}%`, warning, valueAt: pixel => at(pixel).mean,
      reading: pixel => `${percent(at(pixel).mean)} (${intervalText(at(pixel))})`,
    });
    layers[`width-${material}`] = scalarLayer({
      title: `Uncertainty of ${name}`, stops: scene.scales.doubt, top: widthTop,
      note: `width of the ${rounded(scene.level)}% interval of ${name}, in percentage points`,
      text: share => String(rounded(share)), warning, valueAt: width,
      reading: pixel => `${(100 * width(pixel)).toFixed(1)} points wide (${intervalText(at(pixel))})`,
    });
  });
  return { layers, fractionAt, hasData: pixel => !isNaN(mean[pixel]) };
}

// A map of 0 and 1, with a word and a colour for each.
function flagged(layer, states) {
  const stops = states.map(([, colour]) => colour), text = value => states[value][0];
  const gradient = `${stops[0]} 50%, ${stops[1]} 50%`;
  return { ...layer, stops, gradient, text, reading: pixel => text(layer.valueAt(pixel)) };
}

// The ends of a colour scale and what it means. It says where pixels lie beyond an end.
function legendOf(layer, grid) {
  if (layer.legend) return layer.legend;
  const slack = 1e-9 * (layer.top - layer.bottom);
  let [known, under, over] = [0, 0, 0];
  for (let pixel = 0; pixel < grid.count; pixel++) {
    const value = layer.valueAt(pixel);
    known += !isNaN(value);
    under += value < layer.bottom - slack;
    over += value > layer.top + slack;
  }
  const beyond = (under + over) / known, amount = beyond < 0.001 ? "under 0.1%" : percent(beyond);
  return (layer.legend = {
    bottom: (under ? "≤ " : "") + layer.text(layer.bottom),
    top: (over ? "≥ " : "") + layer.text(layer.top),
    meaning: layer.note + (beyond ? `; ${amount} of the pixels lie beyond this scale` : ""),
    gradient: layer.gradient ?? layer.stops,
  });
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
