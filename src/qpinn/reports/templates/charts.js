// Draws the page's charts with Plotly. `charts.py` describes them.
"use strict";

function fromBase64(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let place = 0; place < bytes.length; place++) bytes[place] = characters.charCodeAt(place);
  return bytes;
}

/** Parses the JSON in a script element, and decodes each packed array into a list of numbers or of rows. */
function readData(element) {
  return JSON.parse(element.textContent, (_, value) => {
    if (typeof value?.packed !== "string") return value;
    const numbers = Array.from(new Float32Array(fromBase64(value.packed).buffer), (share) => share * value.scale);
    const [rows, width] = value.shape;
    if (!width) return Object.assign(numbers, { scale: value.scale });
    return Array.from({ length: rows }, (_, row) => numbers.slice(row * width, (row + 1) * width));
  });
}

function draw(element, data, { xaxis, yaxis, title, ...layout }) {
  // Fix the axes' ranges, so that a swipe scrolls the page and does not pan the chart.
  const axis = { automargin: true, fixedrange: true, gridcolor: "#e7eaef", zerolinecolor: "#c3cad3" };
  const isMap = data.some((trace) => trace.type === "heatmap");
  const hovertemplate = "%{xaxis.title.text} = %{x:.6~g}<br>%{yaxis.title.text} = %{y:.6~g}<br>%{fullData.name} = %{z:.6~g}<extra></extra>";
  // Use thousands separators only if the axis reaches 10,000: they suit amounts of money, but not years.
  const along = xaxis.type === "date" ? {} : { tickformat: Math.abs(data[0].x.at?.(-1)) >= 1e4 ? ",.10~g" : ".10~g", hoverformat: ".7~g" };
  const map = { colorscale: "Viridis", hoverongaps: false, hovertemplate, colorbar: { thickness: 12, exponentformat: "e" } };
  // When the window is resized, Plotly takes the height from the element.
  element.style.height = `${layout.height ?? 300}px`;
  Plotly.react(
    element,
    data.map((trace) => (trace.type === "heatmap" ? { ...map, ...trace } : trace)),
    {
      height: 300,
      margin: { l: 10, r: 10, t: title ? 30 : 10, b: 10 },
      title: { text: title ?? "", font: { size: 13 } },
      font: { family: "system-ui, sans-serif", color: "#1d2733" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      hovermode: isMap ? "closest" : yaxis.ticktext ? "y unified" : "x unified",
      hoverlabel: { namelength: -1 },
      dragmode: false,
      xaxis: { ...axis, showgrid: !isMap, zeroline: false, ...along, ...xaxis },
      yaxis: { ...axis, showgrid: !isMap, zeroline: !isMap, tickformat: ",.10~g", hoverformat: ",.6~g", ...yaxis, title: { standoff: 10, ...yaxis.title } },
      ...layout,
    },
    { displayModeBar: false, responsive: true, typesetMath: false },
  );
}

function addChart(parent) {
  return parent.appendChild(Object.assign(document.createElement("div"), { className: "chart" }));
}

function startCharts(source) {
  const charts = readData(source);
  const elements = charts.map(() => addChart(source.parentElement));
  charts.forEach((chart, place) => draw(elements[place], chart.data, chart.layout));
}

// Charts are not resized when the browser lays a page out for printing, so give them a width that fits two across.
function setChartWidths(width) {
  for (const element of document.querySelectorAll(".chart")) Plotly.relayout(element, { width, autosize: !width });
}
addEventListener("beforeprint", () => setChartWidths(335));
addEventListener("afterprint", () => setChartWidths(null));
