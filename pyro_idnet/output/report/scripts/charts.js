// Plotly, and the look that its charts share.

let plotlyLoaded;

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = await inflatedText(document.getElementById("plotly").textContent);
  document.head.append(script);
}

async function drawChart(element, { data, layout }) {
  await (plotlyLoaded ??= loadPlotly());
  const axis = { gridcolor: "#e8ebef", zeroline: false, automargin: true };
  const titled = { ...axis, title: { standoff: 6, font: { size: 12 } }, ticklabelstandoff: 3 };
  const look = {
    font: { family: getComputedStyle(element).fontFamily, size: 11.5, color: "#5d6877" },
    margin: { l: 40, r: 10, t: 6, b: 38 },
    showlegend: false,
    hoverlabel: { namelength: -1 },
    // A finger that drags across a chart means to scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: titled,
    yaxis: { ...titled, hoverformat: ".4~g" },
  };
  const config = { displayModeBar: false, responsive: true, showTips: false };
  return Plotly.react(element, data, { ...layout, template: { layout: look } }, config);
}

// One at a time, so that the maps answer meanwhile.
async function drawStoredCharts() {
  for (const stored of document.querySelectorAll(".chart > script")) {
    await drawChart(stored.parentElement, jsonIn(stored));
    await new Promise(resume => setTimeout(resume));
  }
}
