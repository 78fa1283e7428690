// Fractions through time, or their changes, drawn with their intervals.

function drawn(parent, kind, attributes, text) {
  const shape = document.createElementNS("http://www.w3.org/2000/svg", kind);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  if (text !== undefined) shape.textContent = text;
  return parent.appendChild(shape);
}

function percent(fraction) {
  return `${(100 * fraction).toFixed(1)}%`;
}

// Round dates between two times: years, months or days, whichever gives no more than `most`.
function dateTicks(first, last, most) {
  const day = 864e5, start = new Date(first), ticks = [];
  const months = [1, 2, 3, 6, 12, 24, 60, 120, 600].find(n => (last - first) / (30.4 * day * n) <= most);
  if (last - first < 75 * day || !months) {
    const length = last - first < 3 * day ? 16 : 10;
    return [first, (first + last) / 2, last].map(t => [t, new Date(t).toISOString().slice(0, length)]);
  }
  for (let month = 0; ; month += months) {
    const time = Date.UTC(start.getUTCFullYear(), month);
    if (time > last) return ticks;
    if (time >= first) ticks.push([time, new Date(time).toISOString().slice(0, months < 12 ? 7 : 4)]);
  }
}

// `value(name, material, date)` gives "", "_lower", "_upper", "filled" or "p_break".
function drawCurves(svg, scene, value, hidden, now) {
  const { width, height } = svg.getBoundingClientRect(), { times } = scene;
  const x = time => 52 + (width - 84) * (time - times[0]) / (times.at(-1) - times[0]);
  const y = fraction => 10 + (height - 34) * (1 - fraction);
  svg.replaceChildren();
  for (const level of [0, 0.25, 0.5, 0.75, 1]) {
    drawn(svg, "path", { d: `M42,${y(level)}H${width}`, stroke: "#e2e6eb" });
    drawn(svg, "text", { x: 36, y: y(level) + 4, "text-anchor": "end" }, `${100 * level}%`);
  }
  for (const [time, text] of dateTicks(times[0], times.at(-1), width / 90)) {
    drawn(svg, "path", { d: `M${x(time)},${y(0)}v5`, stroke: "#5d6877" });
    drawn(svg, "text", { x: x(time), y: height - 4, "text-anchor": "middle" }, text);
  }
  drawn(svg, "path", { d: `M${x(times[now])},${y(0)}V${y(1)}`, stroke: "#5d6877", "stroke-dasharray": "2 3" });
  if (Number.isNaN(value("", 0, 0))) return;
  times.forEach((time, t) => {
    const chance = value("p_break", 0, t);
    if (chance > 0.02) {
      const d = `M${(x(time) + x(times[t - 1])) / 2},${y(0)}V${y(chance)}`;
      drawn(drawn(svg, "path", { d, class: "break", stroke: "#d7191c", "stroke-width": 4, opacity: 0.6 }),
        "title", {}, `A break before ${scene.dates[t]}: ${percent(chance)}`);
    }
  });
  scene.materials.forEach(({ name, colour, dashes }, k) => {
    if (hidden.has(k)) return;
    const points = end => times.map((time, t) => `${x(time)},${y(value(end, k, t))}`);
    drawn(svg, "polygon", { points: [...points("_lower"), ...points("_upper").reverse()], fill: colour, opacity: 0.16 });
    drawn(svg, "polyline", { points: points(""), fill: "none", stroke: colour, "stroke-width": 2,
      "stroke-dasharray": dashes.join(" ") || "none" });
    times.forEach((time, t) => {
      const [mean, low, high] = ["", "_lower", "_upper"].map(end => value(end, k, t));
      const dot = drawn(svg, "circle", { cx: x(time), cy: y(mean), r: times.length > 60 ? 2 : 3.5,
        stroke: colour, "stroke-width": 1.5, fill: value("filled", k, t) > 0.5 ? "#fff" : colour });
      drawn(dot, "title", {}, `${name}, ${scene.dates[t]}: ${percent(mean)} (${percent(low)} to ${percent(high)})`);
    });
  });
}

function drawChanges(svg, scene, value) {
  svg.style.height = `${44 * scene.materials.length + 30}px`;
  const { width, height } = svg.getBoundingClientRect(), x = change => width / 2 + (width / 2 - 20) * change;
  svg.replaceChildren();
  for (const level of [-1, -0.5, 0, 0.5, 1]) {
    drawn(svg, "path", { d: `M${x(level)},0V${height - 20}`, stroke: level ? "#e2e6eb" : "#5d6877" });
    drawn(svg, "text", { x: x(level), y: height - 4, "text-anchor": "middle" }, 100 * level);
  }
  scene.materials.forEach(({ name, colour }, k) => {
    const [mean, low, high] = ["", "_lower", "_upper"].map(end => value(end, k, 0)), y = 44 * k + 30;
    if (Number.isNaN(mean)) return;
    const [a, b, c] = [mean, low, high].map(change => (100 * change).toFixed(0).replace("-0", "0"));
    drawn(svg, "text", { x: 24, y: y - 12 }, `${name}: ${a} (${b} to ${c})`);
    drawn(svg, "path", { d: `M${x(low)},${y}H${x(high)}`, stroke: colour, "stroke-width": 8, opacity: 0.4 });
    drawn(svg, "circle", { cx: x(mean), cy: y, r: 4.5, fill: colour });
  });
}
