// Looks up the answers for the sliders' positions, in the tables that `what_if.py` makes.
"use strict";

function formatQuantity(value, { isShare, digits }) {
  if (!Number.isFinite(value)) return "–";
  if (isShare) return `${(100 * value).toFixed(digits).replace(/^-(?=[0.]*$)/, "")}%`;
  const isPlain = value === 0 || (Math.abs(value) >= 1e-4 && Math.abs(value) < 1e15);
  return isPlain ? (value + 0).toLocaleString("en-US", { maximumSignificantDigits: digits }) : value.toExponential(digits - 1);
}

function startWhatIf(root) {
  const { sliders, together, plane, tables, cells, charts, maps } = readData(root.querySelector("script"));
  const inputs = root.querySelectorAll("input");
  const outputs = root.querySelectorAll("output");
  const figures = root.querySelectorAll(".figure");
  const others = [...sliders.keys()].filter((k) => k > 0 && !sliders[k].isScale);
  // The sliders that may be away from their starts, besides the first: the latest moved comes last.
  let free = others.slice(0, together).reverse();
  let latest = others[0] ?? sliders.length - 1;

  const shownStops = (k) => sliders[k].stops.map((stop) => stop + sliders[k].offset);
  const axisAlong = (k) => ({ title: { text: sliders[k].label }, hoverformat: ",.6~g" });

  function logarithmic({ stops }) {
    const [low, high] = [stops[0], stops.at(-1)].map(Math.log10);
    const powers = Array.from({ length: Math.ceil(high - low) + 1 }, (_, k) => 10 ** Math.floor(low + k));
    const tickvals = powers.flatMap((power) => (high - low > 3 ? [power] : [power, 3 * power]));
    return { type: "log", tickvals, tickformat: low >= 0 ? "~s" : ",~g" };
  }

  function read(quantity, places) {
    const group = [0, ...[...free].sort((a, b) => a - b)];
    const row = group.reduce((index, k) => index * sliders[k].stops.length + places[k], 0);
    const factor = quantity.times === null ? 1 : sliders[quantity.times].stops[places[quantity.times]];
    const column = tables[group.join()][quantity.column];
    // What is zero but for rounding errors, in a share of wealth or against the rest of its table, is shown as zero.
    const size = quantity.isShare || quantity.times !== null ? 1 : column.scale;
    return Math.abs(column[row]) < 1e-12 * size ? 0 : factor * column[row];
  }

  function along(k, places, answer) {
    return sliders[k].stops.map((_, stop) => answer(places.map((place, j) => (j === k ? stop : place))));
  }

  function drawCurves(element, { title, curves }, k, places) {
    const x = shownStops(k);
    const data = curves.map(({ quantity, trace }) => {
      return { ...trace, mode: "lines", x, y: along(k, places, (at) => read(quantity, at)) };
    });
    const { isShare, digits, times } = curves[0].quantity;
    const formats = isShare ? { tickformat: ",.3~%", hoverformat: `,.${digits}%` } : { hoverformat: `,.${digits}~r` };
    const now = x[places[k]];
    draw(element, data, {
      xaxis: { ...axisAlong(k), ...(sliders[k].isGeometric && logarithmic(sliders[k])) },
      yaxis: { title: { text: title }, ...(isShare || times !== null ? { rangemode: "tozero", ...formats } : {}) },
      shapes: [{ type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { color: "#8994a1", width: 1 } }],
    });
  }

  function drawMap(element, { title, quantity }, places) {
    const [across, up] = plane;
    const z = along(up, places, (row) => along(across, row, (at) => read(quantity, at)));
    const trace = { type: "heatmap", name: title, x: shownStops(across), y: shownStops(up), z };
    draw(element, [trace], { xaxis: axisAlong(across), yaxis: axisAlong(up) });
  }

  const gallery = root.querySelector(".gallery");
  const mapElements = together === others.length ? maps.map(() => addChart(gallery)) : [];
  const curveElements = charts.map(() => Array.from({ length: Math.min(sliders.length, 2) }, () => addChart(gallery)));

  function show() {
    const places = Array.from(inputs, (input) => input.valueAsNumber);
    places.forEach((place, k) => {
      outputs[k].value = formatQuantity(shownStops(k)[place], { digits: 10 });
      inputs[k].setAttribute("aria-valuetext", outputs[k].value);
    });
    const values = cells.map((quantity) => quantity && read(quantity, places));
    cells.forEach((quantity, k) => (figures[k].textContent = quantity ? formatQuantity(values[k], quantity) : ""));
    root.querySelector(".unanswered").hidden = !values.some(Number.isNaN);
    mapElements.forEach((element, k) => drawMap(element, maps[k], places));
    curveElements.forEach((pair, k) => pair.forEach((each, side) => drawCurves(each, charts[k], side ? latest : 0, places)));
  }

  function move(k) {
    if (k > 0) latest = k;
    if (others.includes(k)) {
      free = [...free.filter((other) => other !== k), k];
      if (free.length > together) {
        const dropped = free.shift();
        inputs[dropped].value = sliders[dropped].start;
      }
    }
    show();
  }

  function reset() {
    inputs.forEach((input, k) => (input.value = sliders[k].start));
    show();
  }

  inputs.forEach((input, k) => {
    input.max = sliders[k].stops.length - 1;
    input.addEventListener("input", () => move(k));
  });
  root.querySelector("button").addEventListener("click", reset);
  root.hidden = false;
  reset();
}

document.querySelectorAll(".what-if").forEach(startWhatIf);
