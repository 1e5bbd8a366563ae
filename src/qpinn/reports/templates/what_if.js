// Looks up the answers for the sliders' positions, in the tables that `what_if.py` makes.
"use strict";

/** Formats a share as a percentage with `digits` decimals. Any other number gets at most `digits` significant digits,
 * and none finer than its absolute `error`. */
function formatQuantity(value, { isShare, digits }, error = 0) {
  if (!Number.isFinite(value)) return "–";
  if (isShare) return `${(100 * value).toFixed(digits).replace(/^-(?=[0.]*$)/, "")}%`;
  const known = Math.min(digits, 1 + Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(error)));
  if (!(known > 0)) return "0";
  if (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e15) return value.toExponential(known - 1);
  return value.toLocaleString("en-US", { maximumSignificantDigits: known, useGrouping: "min2" });
}

function startWhatIf(root) {
  const { sliders, together, plane, error, tables, cells, charts, maps } = readData(root.querySelector("script"));
  const inputs = root.querySelectorAll("input");
  const outputs = root.querySelectorAll("output");
  const figures = root.querySelectorAll(".figure");
  const others = [...sliders.keys()].filter((k) => k > 0 && !sliders[k].isScale);
  // The sliders besides the first that may be away from their starts, with the most recently moved last.
  let free = others.slice(0, together).reverse();
  let latest = others[0] ?? sliders.length - 1;

  const shownStops = (k) => sliders[k].stops.map((stop) => stop + sliders[k].offset);
  const axisAlong = (k) => ({
    title: { text: sliders[k].label },
    ...(sliders[k].isGeometric && logarithmic(sliders[k])),
    ...(sliders[k].ticks.length && { tickvals: sliders[k].stops, ticktext: sliders[k].ticks }),
  });

  function logarithmic({ stops }) {
    const [low, high] = [stops[0], stops.at(-1)].map(Math.log10);
    const powers = Array.from({ length: Math.ceil(high - low) + 1 }, (_, k) => 10 ** Math.floor(low + k));
    const tickvals = powers.flatMap((power) => (high - low > 3 ? [power] : [power, 3 * power]));
    const shown = high - low > 6 ? tickvals.filter((_, k) => k % 2) : tickvals;
    const short = (value) => (value < 0.01 ? value.toExponential(0) : value.toLocaleString("en-US", { notation: "compact" }));
    return { type: "log", tickvals: shown, ticktext: shown.map(short) };
  }

  const group = () => [0, ...[...free].sort((a, b) => a - b)];
  const columnOf = (quantity) => tables[group().join()][quantity.column];

  function read(quantity, places) {
    const column = columnOf(quantity);
    const value = column[group().reduce((index, k) => index * sliders[k].stops.length + places[k], 0)];
    // Show zero for a share of wealth that is only rounding error, or a value well below the function's error.
    const noise = Math.max(error * column.scale * 0.1, quantity.isShare || quantity.times !== null ? 1e-12 : 0);
    const factor = quantity.times === null ? 1 : sliders[quantity.times].stops[places[quantity.times]];
    return Math.abs(value) < noise ? 0 : factor * value;
  }

  function along(k, places, answer) {
    return sliders[k].stops.map((_, stop) => answer(places.map((place, j) => (j === k ? stop : place))));
  }

  function drawCurves(element, { title, curves }, k, places) {
    const x = shownStops(k);
    const data = curves.map(({ quantity, trace }) => {
      return { ...trace, mode: sliders[k].names.length ? "lines+markers" : "lines", x, y: along(k, places, (at) => read(quantity, at)) };
    });
    const { isShare, digits, times } = curves[0].quantity;
    const formats = isShare ? { tickformat: ",.3~%", hoverformat: `,.${digits}%` } : { hoverformat: `,.${digits}~r` };
    const now = x[places[k]];
    draw(element, data, {
      xaxis: axisAlong(k),
      yaxis: { title: { text: title }, ...(isShare || times !== null ? { rangemode: "tozero", ...formats } : {}) },
      shapes: [{ type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { color: "#8994a1", width: 1 } }],
    });
  }

  function drawMap(element, { title, quantity }, places) {
    const [across, up] = plane;
    const z = along(up, places, (row) => along(across, row, (at) => read(quantity, at)));
    const trace = { type: "heatmap", name: title, x: shownStops(across), y: shownStops(up), z };
    const held = sliders.flatMap(({ label }, k) => (plane.includes(k) ? [] : [`${label} = ${outputs[k].value}`]));
    draw(element, [trace], { xaxis: axisAlong(across), yaxis: axisAlong(up), title: `${title} at ${held.join(", ")}` });
  }

  const caption = root.querySelector("figcaption");
  const gallery = root.querySelector(".gallery");
  const mapElements = together === others.length ? maps.map(() => addChart(gallery)) : [];
  const curveElements = charts.map(() => Array.from({ length: Math.min(sliders.length, 2) }, () => addChart(gallery)));

  function show() {
    const places = Array.from(inputs, (input) => input.valueAsNumber);
    places.forEach((place, k) => {
      outputs[k].value = sliders[k].names[place] ?? formatQuantity(shownStops(k)[place], { digits: 10 });
      inputs[k].setAttribute("aria-valuetext", outputs[k].value);
    });
    const values = cells.map((quantity) => quantity && read(quantity, places));
    cells.forEach((quantity, k) => {
      figures[k].textContent = quantity ? formatQuantity(values[k], quantity, error * columnOf(quantity).scale) : "";
    });
    const held = Array.from(inputs, (input, k) => `${input.ariaLabel} = ${outputs[k].value}`).join("; ");
    caption.textContent = inputs.length > 1 ? `Each chart varies what is on its axis, and holds the rest fixed: ${held}.` : "";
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
