// Decompresses Plotly, which a report embeds at two fifths of its full size, and starts the charts and sliders.
"use strict";

async function startReport() {
  // An iframe with an open document delays the load event, so a program that prints on load waits for the charts.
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
