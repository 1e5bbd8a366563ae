// Requests to the server, each with the token from the page's URL, and helpers for the DOM.
"use strict";

const TOKEN = new URLSearchParams(location.search).get("token");
const STOPPED =
  "qpinn has stopped, or has been started again. Run qpinn serve, and open the address that it prints. " +
  "What you type here is kept in this browser until then.";

/** The server refused the request, and said why. Any other failure means that it could not be reached. */
class Refusal extends Error {}

function addressOf(path, query = {}) {
  return `${path}?${new URLSearchParams({ ...query, token: TOKEN })}`;
}

async function request(method, path, body, query) {
  const sent = body === undefined || body instanceof Blob ? body : JSON.stringify(body);
  let response, answer;
  try {
    response = await fetch(addressOf(path, query), { method, body: sent });
    answer = await response.json();
  } catch {
    throw new Error(STOPPED);
  }
  if (!response.ok) throw new Refusal(answer.error);
  return answer;
}

/** Resolves once Plotly has loaded. It loads in the background, so that the forms need not wait for it. */
const plotlyLoaded = new Promise((onload, onerror) => {
  document.head.append(Object.assign(document.createElement("script"), { src: addressOf("/plotly.js"), onload, onerror }));
});

/** Sets an element's text only if it differs, so that a screen reader does not announce the same text again. */
function setText(element, text) {
  if (element.textContent !== (text ?? "")) element.textContent = text ?? "";
}

function showText(element, text) {
  setText(element, text);
  element.hidden = !text;
}

function showTrouble(text) {
  showText(document.getElementById("trouble"), text);
}

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function fromTemplate(template) {
  return document.importNode(template.content.firstElementChild, true);
}

function isSame(one, other) {
  return JSON.stringify(one) === JSON.stringify(other);
}
