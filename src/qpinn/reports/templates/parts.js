// Brings the parts that `parts.html` makes to life.
"use strict";

/** A chart that is hidden has no width, so those of a closed appendix wait until it is opened. */
function startParts(root) {
  for (const element of root.querySelectorAll("script.charts, .what-if")) {
    const start = () => (element.matches(".what-if") ? startWhatIf(element) : startCharts(element));
    const closed = element.closest("details:not([open])");
    if (closed) closed.addEventListener("toggle", start, { once: true });
    else start();
  }
}
