// Reads and writes the fields that `form.html` makes. A field is an element with a data-field and a data-kind.
"use strict";

const controlOf = (field) => field.querySelector("input, select, textarea");
const cellsOf = (row) => [...row.querySelectorAll("input, select")];
const isFilled = (row) => [...row.querySelectorAll("input")].some((input) => input.value.trim());
const filledRows = (field) => [...field.querySelectorAll(".row")].filter(isFilled);

function readField(field) {
  if (field.dataset.kind === "flag") return controlOf(field).checked;
  if (field.dataset.kind !== "rows") return controlOf(field).value;
  return filledRows(field).map((row) => cellsOf(row).map((cell) => cell.value));
}

function writeField(field, value) {
  const { kind } = field.dataset;
  if (kind === "flag") controlOf(field).checked = value;
  else if (kind === "files") field.querySelector("ul").replaceChildren(...value.map(listedFile));
  else if (kind === "rows") writeRows(field, value);
  else controlOf(field).value = value;
  if (kind === "editor") numberLines(field);
  if (value.length) revealField(field);
}

function writeRows(field, rows) {
  // The message element may be among the rows, so move it out before they are replaced.
  const message = field.querySelector(".message");
  field.querySelector(":scope > small").after(message);
  delete message.dataset.key;
  field.querySelector(".rows").replaceChildren(...rows.map((cells) => newRow(field, cells)));
}

function revealField(field) {
  field.closest("details")?.setAttribute("open", "");
}

function listedFile(entry) {
  const name = entry.replace(/^data\//, "");
  const remove = make("button", { type: "button", value: entry, ariaLabel: `Remove ${name}` }, "Remove");
  remove.dataset.removeFile = "";
  return make("li", {}, make("span", {}, name), remove);
}

function newRow(field, cells = []) {
  const row = fromTemplate(field.querySelector("template"));
  cellsOf(row).forEach((cell, place) => (cell.value = cells[place] ?? cell.value));
  fitRow(row);
  return row;
}

/** Hides a bill's "Until age" cell if the bill is paid once. */
function fitRow(row) {
  const howOften = row.querySelector("select:has([value=once])");
  if (howOften) cellsOf(row).at(-1).parentElement.hidden = howOften.value === "once";
}

/** Shows a message at a field, or clears it. `message` has `text`, and optionally `isWarning`, `buttons` and `line`,
 * which is the editor's line or the list's row to mark. */
function showMessage(field, message) {
  const element = field.querySelector(".message");
  const key = JSON.stringify(message ?? null);
  if (element.dataset.key === key) return;
  element.dataset.key = key;
  element.hidden = !message;
  element.classList.toggle("warning", Boolean(message?.isWarning));
  (field.dataset.kind === "rows" ? field : controlOf(field)).setAttribute("aria-invalid", Boolean(message && !message.isWarning));
  if (field.dataset.kind === "editor") numberLines(field, message?.line ?? 0);
  filledRows(field).forEach((row, place) => row.classList.toggle("is-marked", place + 1 === message?.line));
  const where = message?.line && field.dataset.kind === "editor" ? `Line ${message.line}: ` : "";
  const buttons = (message?.buttons ?? []).map(([value, text]) => make("button", { type: "button", name: "settle", value }, text));
  element.replaceChildren(message ? `${where}${message.text} ` : "", ...buttons);
  (field.querySelector(".row.is-marked") ?? field.querySelector(":scope > small"))?.after(element);
  if (message) revealField(field);
}

function focusField(field) {
  revealField(field);
  (controlOf(field.querySelector(".row.is-marked") ?? field) ?? field.querySelector("[data-add]")).focus();
  if (field.dataset.kind === "editor") selectMarkedLine(field);
  field.scrollIntoView({ block: "center" });
}

/** Handles a form's input and its add, remove and clear buttons. `onEdit` is called with each field that changes. */
function startFields(root, onEdit) {
  root.addEventListener("input", ({ target }) => {
    const field = target.closest("[data-field]:not([data-kind=files])");
    if (!field) return;
    if (target.closest(".row")) fitRow(target.closest(".row"));
    if (field.dataset.kind === "editor") numberLines(field);
    onEdit(field);
  });
  root.addEventListener("click", ({ target }) => {
    const field = target.closest("[data-field]");
    if (target.matches("[data-add]")) {
      cellsOf(field.querySelector(".rows").appendChild(newRow(field)))[0].focus();
    } else if (target.matches("[data-remove]")) {
      target.closest(".row").remove();
      field.querySelector("[data-add]").focus();
      onEdit(field);
    } else if (target.matches("[data-clear]")) {
      for (const each of target.closest(".group").querySelectorAll("[data-field]")) {
        writeField(each, "");
        onEdit(each);
      }
    }
  });
}
