// Decompresses Plotly, which a report carries at two fifths of its size, and starts the page.
"use strict";

async function startReport() {
  // A frame that stays open delays the page's load event, so a program that prints on load waits for the charts.
  const frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { hidden: true }));
  frame.contentDocument?.open();
  try {
    const compressed = new Blob([fromBase64(document.getElementById("plotly").textContent)]);
    const textContent = await new Response(compressed.stream().pipeThrough(new DecompressionStream("deflate"))).text();
    document.head.append(Object.assign(document.createElement("script"), { textContent }));
    startParts(document);
  } finally {
    frame.contentDocument?.close();
    frame.remove();
  }
}

startReport();
