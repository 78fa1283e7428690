// The report of a series or a change: the map, and what is chosen on it and in the table.

const find = selector => document.querySelector(selector);
const scene = jsonIn(find("#scene")), canvas = find("#frame canvas");
const dates = scene.dates.length, materials = scene.materials.length, count = scene.height * scene.width;
// A list of samples is folded into rows.
const columns = Math.min(scene.height, scene.width) > 1 ? scene.width : Math.ceil(Math.sqrt(count));
const rows = Math.ceil(count / columns);

async function unpacked(packed) {
  const entries = Object.entries(packed).map(async ([name, text]) => [name, await unpack(text)]);
  return Object.fromEntries(await Promise.all(entries));
}

const maps = await unpacked(scene.maps), curves = await unpacked(scene.curves);

function atPixel(name, k, t, pixel) {
  const plane = name.startsWith("_") || !name ? t * materials + k : t;
  return maps[name][plane * count + pixel] / scene.steps;
}

// The page opens on the pixel that changed most, and on the date of its break if it has one.
function mostChanged() {
  const size = pixel => scene.materials.reduce((sum, _, k) =>
    sum + Math.abs(atPixel("", k, dates - 1, pixel) - (scene.isSeries ? atPixel("", k, 0, pixel) : 0)), 0);
  let best = 0, most = -1;
  for (let pixel = 0; pixel < count; pixel++) {
    if (size(pixel) > most) [best, most] = [pixel, size(pixel)];
  }
  return best;
}

const chosen = { pixel: mostChanged(), date: 0, region: 0, hidden: new Set() };
if (scene.isSeries) {
  const chances = scene.dates.map((_, t) => atPixel("p_break", 0, t, chosen.pixel));
  find("#date").value = chosen.date = Math.max(0, chances.findIndex(chance => chance > 0.5));
}

function drawMap() {
  const [kind, k] = find("#layer").value.split(" "), t = chosen.date;
  const isChange = kind === "fraction" && !scene.isSeries;
  const [low, high] = isChange ? [-0.5, 0.5] : [0, kind === "doubt" ? 0.5 : 1];
  const stops = scene.scales[isChange ? "change" : kind === "fraction" ? kind : "doubt"].split(",");
  const colours = stops.map(stop => [1, 3, 5].map(i => parseInt(stop.slice(i, i + 2), 16)));
  const image = new ImageData(columns, rows);
  for (let pixel = 0; pixel < count; pixel++) {
    const value = kind === "doubt" ? atPixel("_upper", +k, t, pixel) - atPixel("_lower", +k, t, pixel)
      : atPixel(kind === "fraction" ? "" : kind, +k, t, pixel);
    if (Number.isNaN(value)) continue;
    const at = Math.min(Math.max((value - low) / (high - low), 0), 0.9999) * (colours.length - 1);
    const [below, above] = colours.slice(Math.floor(at));
    image.data.set([...below.map((part, i) => part + (above[i] - part) * (at % 1)), 255], 4 * pixel);
  }
  Object.assign(canvas, { width: columns, height: rows }).getContext("2d").putImageData(image, 0, 0);
  find("#frame").style.maxWidth = `${420 * columns / rows}px`;
  const [bottom, bar, top] = find("#scale").children;
  [bottom.textContent, top.textContent] = [low, high].map(end => `${100 * end}${isChange ? " points" : "%"}`);
  bar.style.background = `linear-gradient(to right, ${stops})`;
  if (scene.isSeries) find("#day").textContent = scene.dates[t];
}

function drawChosen() {
  const { pixel, region, hidden, date } = chosen, row = Math.floor(pixel / columns), column = pixel % columns;
  const ofPixel = (name, k, t) => atPixel(name, k, t, pixel);
  Object.assign(find("#marker").style, { left: `${100 * (column + 0.5) / columns}%`, top: `${100 * (row + 0.5) / rows}%` });
  const place = `Row ${scene.step * Math.floor(pixel / scene.width)}, column ${scene.step * (pixel % scene.width)}`;
  find("#pixel h3").textContent = (scene.samples[pixel] ?? place) + (Number.isNaN(ofPixel("", 0, 0)) ? " has no answer" : "");
  (scene.isSeries ? drawCurves : drawChanges)(find("#pixel svg"), scene, ofPixel, hidden, date);
  if (!find("#region")) return;
  const ofRegion = (name, k, t) => (curves[name]?.[(region * materials + k) * dates + t] ?? 0) / (100 * scene.steps);
  const lines = [...find("#regions tbody").rows];
  lines.forEach((line, i) => line.classList.toggle("chosen", i === region));
  find("#region h3").textContent = lines[region].querySelector("button").textContent;
  drawCurves(find("#region svg"), scene, ofRegion, hidden, date);
}

function choose(change) {
  Object.assign(chosen, change);
  chosen.pixel = Math.min(Math.max(chosen.pixel, 0), count - 1);
  drawChosen();
}

canvas.addEventListener("click", ({ offsetX, offsetY }) => choose({
  pixel: Math.floor(rows * offsetY / canvas.clientHeight) * columns + Math.floor(columns * offsetX / canvas.clientWidth),
}));
canvas.addEventListener("keydown", event => {
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
  if (!step) return;
  event.preventDefault();
  choose({ pixel: chosen.pixel + step });
});
find("#layer").addEventListener("change", drawMap);
find("#date")?.addEventListener("input", ({ target }) => {
  choose({ date: +target.value });
  drawMap();
});
document.querySelectorAll("#regions tbody button").forEach((button, region) =>
  button.addEventListener("click", () => choose({ region })));
for (const button of document.querySelectorAll("[data-curve]")) {
  button.addEventListener("click", () => {
    const k = +button.dataset.curve, wasHidden = chosen.hidden.delete(k);
    if (!wasHidden) chosen.hidden.add(k);
    document.querySelectorAll(`[data-curve="${k}"]`).forEach(each => each.setAttribute("aria-pressed", wasHidden));
    drawChosen();
  });
}
addEventListener("resize", drawChosen);
drawMap();
drawChosen();
document.body.setAttribute("aria-busy", false);
