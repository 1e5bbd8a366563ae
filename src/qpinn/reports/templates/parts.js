// Starts the charts and sliders in the HTML that `parts.html` makes.
"use strict";

/** A hidden chart has no width, so the charts in a closed appendix are drawn only when it is opened. */
function startParts(root) {
  for (const element of root.querySelectorAll("script.charts, .what-if")) {
    const start = () => (element.matches(".what-if") ? startWhatIf(element) : startCharts(element));
    const closed = element.closest("details:not([open])");
    if (closed) closed.addEventListener("toggle", start, { once: true });
    else start();
  }
}
