// The line numbers of a problem file's editor. The text area is as tall as its text, so the two scroll together.
"use strict";

const FEWEST_LINES = 12;

/** Redraws the line numbers, and highlights the line `marked`, which has a mistake. 0 marks none. */
function numberLines(field, marked = Number(field.dataset.line ?? 0)) {
  const area = controlOf(field);
  const count = area.value.split("\n").length;
  field.dataset.line = marked;
  area.rows = Math.max(count + 1, FEWEST_LINES);
  field.querySelector(".numbers").textContent = Array.from({ length: count }, (_, place) => place + 1).join("\n");
  field.style.setProperty("--marked", marked);
  field.classList.toggle("is-marked", marked > 0);
}

function selectMarkedLine(field) {
  const [area, marked] = [controlOf(field), Number(field.dataset.line)];
  if (!marked) return;
  const end = area.value.split("\n", marked).join("\n").length;
  area.setSelectionRange(end, end);
}
