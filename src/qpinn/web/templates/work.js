// The page of one piece of work. It sends edits to the server, and shows the state that comes back.
"use strict";

const PAUSE_IN_TYPING = 300;
const POLL_WHILE_BUSY = 100;
const POLL_AT_REST = 1000;
const DOWNLOADS = {
  "report.html": "Report",
  "weights.csv": "Weights (CSV)",
  "circuit.qasm": "Circuit (QASM)",
  "solution.json": "Solution",
  "summary.json": "Figures (JSON)",
  "problem.toml": "Problem file",
  "household.toml": "Household file",
  "mandate.toml": "Mandate file",
};

class WorkPage {
  #path;
  #edits;
  #state;
  #fields;
  #timer;
  #isClosed = false;
  #paneKeys = new Map();
  /** Why the server refused the last action, and the field that this concerns, or null. */
  #refusal = null;
  /** The fields that were edited since the results were last up to date, or null if they never have been. */
  #editedSinceSolved = null;
  /** Requests go one at a time, so that an old answer cannot arrive after a newer one. */
  #queue = Promise.resolve();

  constructor(id, state) {
    this.#path = `/works/${encodeURIComponent(id)}`;
    this.#edits = new Edits(id);
    this.#state = state;
    this.root = fromTemplate(document.getElementById(`work-${state.task}`));
    this.#fields = new Map([...this.root.querySelectorAll("[data-field]")].map((field) => [field.dataset.field, field]));
    for (const [name, field] of this.#fields) writeField(field, this.#edits.valueOf(name) ?? state.values[name]);
    this.#listen();
    this.#show();
    this.#syncAfter(0);
  }

  /** Stops polling. The promise resolves once all pending edits have been sent. */
  close() {
    this.#isClosed = true;
    clearTimeout(this.#timer);
    this.root.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
    return this.#queue.then(() => this.#sendEdits()).catch(() => {});
  }

  #find(selector) {
    return this.root.querySelector(selector);
  }

  #listen() {
    startFields(this.root, (field) => this.#edit(field));
    this.root.addEventListener("click", ({ target }) => {
      if (target.dataset.action) this.#press(target.dataset.action);
      else if (target.dataset.show === "mistake") focusField(this.#find("[data-field]:has(.message:not([hidden], .warning))"));
      else if (target.dataset.show === "answer") this.#goToAnswer();
      else if (target.name === "settle") this.#settle(target.closest("[data-field]"), target.value === "mine");
      else if (target.matches("[data-remove-file]")) this.#removeFile(target.value);
    });
    this.root.addEventListener("input", ({ target }) => target.dataset.corrects && this.#correct(target));
    this.root.addEventListener("change", ({ target }) => {
      if (target.type !== "file") return;
      this.#upload([...target.files]);
      target.value = "";
    });
    this.root.addEventListener("keydown", ({ key, target, ctrlKey, metaKey }) => {
      if (key === "Enter" && target.matches(ctrlKey || metaKey ? ".form *" : ".form input")) this.#press("solve");
    });
    // Otherwise the browser would open a dropped file in place of the page.
    this.root.addEventListener("dragover", (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
    this.root.addEventListener("drop", (event) => {
      if (!event.dataTransfer.files.length) return;
      event.preventDefault();
      if (this.#fields.has("files")) this.#upload([...event.dataTransfer.files]);
    });
  }

  #edit(field) {
    const name = field.dataset.field;
    this.#edits.add(name, this.#state.values[name], readField(field));
    this.#editedSinceSolved?.add(name);
    this.#refusal = null;
    this.#show();
    this.#syncAfter(PAUSE_IN_TYPING);
  }

  /** Resolves a conflict with another tab's edit, keeping this tab's value if `isMine`. */
  #settle(field, isMine) {
    this.#edits.drop(field.dataset.field);
    if (!isMine) writeField(field, this.#state.values[field.dataset.field]);
    this.#edit(field);
    focusField(field);
  }

  /** Copies a correction, made in the table of series that were read, to that series' row in the form's field. */
  #correct(control) {
    const { corrects, series } = control.dataset;
    const field = this.#fields.get(corrects);
    const row = control.type === "checkbox" ? control.checked && [series] : control.value && [series, control.value];
    writeField(field, [...readField(field).filter(([name]) => name !== series), ...(row ? [row] : [])]);
    this.#edit(field);
  }

  #showCorrections() {
    for (const control of this.root.querySelectorAll("[data-corrects]")) {
      const row = readField(this.#fields.get(control.dataset.corrects)).find(([name]) => name === control.dataset.series);
      if (control.type === "checkbox") control.checked = Boolean(row);
      else if (control.value !== (row?.[1] ?? "")) control.value = row?.[1] ?? "";
    }
  }

  #press(action) {
    if (action === "solve" && this.#fields.has("files")) this.#find(".columns").scrollIntoView();
    this.#sync(() => request("POST", `${this.#path}/${action}`));
  }

  #upload(files) {
    const most = Number(document.body.dataset.mostBytes);
    this.#sync(async () => {
      const faults = [];
      for (const file of files) {
        setText(this.#find(".status"), `Copying ${file.name}`);
        try {
          if (file.size > most) throw new Refusal(`It is larger than the limit of ${most / 1e6} MB. Use the command line for it.`);
          await request("PUT", `${this.#path}/data`, file, { name: file.name });
        } catch (error) {
          faults.push(`${file.name}: ${error instanceof Refusal ? error.message : "It could not be copied."}`);
        }
      }
      if (faults.length) throw new Refusal(faults.join(" "));
      return request("GET", this.#path);
    }, "files");
  }

  #removeFile(name) {
    controlOf(this.#fields.get("files")).focus();
    this.#sync(() => request("DELETE", `${this.#path}/data`, undefined, { name }), "files");
  }

  #goToAnswer() {
    this.#find(".answer").focus({ preventScroll: true });
    this.#find(".answer :is(.change, [data-pane=results])").scrollIntoView();
  }

  #syncAfter(delay) {
    clearTimeout(this.#timer);
    if (this.#isClosed) return;
    this.#timer = setTimeout(() => {
      this.#timer = null;
      this.#sync();
    }, delay);
  }

  /** Sends pending edits, calls `act` if given, and shows the new state. A refusal of `act` is shown at `field`. */
  #sync(act, field = null) {
    this.#queue = this.#queue.then(async () => {
      try {
        const wasSent = await this.#sendEdits();
        if (act) this.#refusal = await act().then((state) => this.#take(state) ?? null, (error) => refusalOf(error, field));
        else if (!wasSent) this.#take(await request("GET", this.#path));
        if (this.#isClosed) return;
        this.#show();
        this.#showTrouble("");
        await this.#showPanes();
      } catch (error) {
        if (!this.#isClosed) this.#showTrouble(error.message);
      }
      // Schedule the next poll, unless a timer is already waiting for a pause in the typing.
      if (!(this.#timer && this.#edits.toSend())) this.#syncAfter(this.#state.isBusy ? POLL_WHILE_BUSY : POLL_AT_REST);
    });
  }

  /** Shows or clears a failure to sync. The results are dimmed meanwhile, as they may be out of date. */
  #showTrouble(text) {
    showTrouble(text);
    this.root.classList.toggle("is-cut-off", Boolean(text));
  }

  async #sendEdits() {
    const sent = this.#edits.toSend();
    if (!sent) return false;
    const state = await request("PATCH", this.#path, sent);
    this.#edits.confirm(sent, state);
    this.#take(state, sent);
    return true;
  }

  /** Adopts the server's state, and updates every field that has no edit pending or just `sent`. */
  #take(state, sent = {}) {
    for (const [name, field] of this.#fields) {
      const isOwn = name in sent || this.#edits.names.includes(name);
      if (!isOwn && !isSame(state.values[name], this.#state.values[name])) writeField(field, state.values[name]);
    }
    if (state.isCurrent && !this.#edits.names.length) this.#editedSinceSolved = new Set();
    if (state.isCurrent && !this.#state.isCurrent && !this.#refusal?.field) this.#refusal = null;
    this.#state = state;
  }

  #show() {
    const state = this.#state;
    const isEdited = this.#edits.names.some((name) => name !== "title");
    const isCurrent = state.isCurrent && !isEdited;
    const isSolving = ["waiting", "running"].includes(state.status);
    const mistakes = this.#showMessages();
    const isWrong = mistakes.size > 0;

    document.title = `${state.values.title} · qpinn`;
    this.root.classList.toggle("is-outdated", !isCurrent);
    this.root.classList.toggle("is-change-outdated", !state.isChangeCurrent || isEdited);
    this.#find(".empty").hidden = Boolean(state.panes.results);
    this.#find(".outdated").hidden = isCurrent || !state.panes.results || isSolving || isEdited;
    this.#find(".answer").ariaBusy = isSolving;

    this.root.querySelectorAll("#keep").forEach((button) => (button.disabled = !isCurrent));
    const cancel = this.#find("[data-action=cancel]");
    if (!isSolving && document.activeElement === cancel) this.#find("[data-action=solve]").focus();
    cancel.hidden = this.#find(".spinner").hidden = !isSolving;
    this.#find("[data-show=mistake]").hidden = ![...mistakes.keys()].some(Boolean);
    this.#find("[data-show=answer]").hidden = !state.headline || isEdited;
    this.#find(".bar").classList.toggle("is-wrong", isWrong || (isCurrent && !state.isConverged));
    const { null: general, ...others } = Object.fromEntries(mistakes);
    const wrong = Object.keys(others).length ? "Something needs correcting." : general;
    const usual = { waiting: "Waiting to start", running: "Solving", cancelled: "Cancelled." }[state.status];
    setText(this.#find(".status"), wrong ?? ((!isEdited && state.headline) || usual));
    const progress = [state.progress, state.seconds > 1 && `${state.seconds} s`].filter(Boolean).join(", ");
    setText(this.#find(".progress"), isSolving && !isWrong ? progress : "");

    const kept = state.otherKeys.length && `Your file also sets ${state.otherKeys.join(", ")}, which the form cannot show. The results allow for that.`;
    showText(this.#find(".other-keys"), kept || "");
    setText(this.#find(".commands"), state.commands.join("\n"));
    this.#showCorrections();
    this.#showDownloads(isEdited ? [] : state.downloads);
  }

  /** Shows warnings and mistakes, and returns each mistake's text by field. The key null means the whole form. */
  #showMessages() {
    const { warnings, mistake, values } = this.#state;
    const messages = new Map(warnings.map(({ field, message, line }) => [field, { text: message, line, isWarning: true }]));
    for (const { field, message, line } of [mistake, this.#refusal].filter(Boolean)) messages.set(field, { text: message, line });
    // An edit can make another field invalid, as a retirement age in the past does the pay. Show the message at both.
    const [edited, ...others] = this.#editedSinceSolved ?? [];
    if (mistake?.field && edited && !others.length && edited !== mistake.field && edited !== "title" && !this.#edits.names.length) {
      messages.set(edited, { text: `${this.#fields.get(mistake.field).querySelector("label, legend").textContent}: ${mistake.message}` });
    }
    for (const [name, reason] of this.#edits.refused) {
      const theirs = typeof values[name] === "string" && values[name].length < 40 ? ` to “${values[name]}”` : "";
      const buttons = [["mine", "Keep what I typed"], ["theirs", "Take the other change"]];
      messages.set(name, reason ? { text: reason } : { text: `This was changed elsewhere${theirs}.`, buttons });
    }
    for (const [name, field] of this.#fields) showMessage(field, messages.get(name));
    const mistakes = new Map([...messages].filter(([, own]) => !own.isWarning).map(([name, own]) => [name, own.text]));
    showText(this.#find(".general"), mistakes.get(null));
    return mistakes;
  }

  #showDownloads(names) {
    const list = this.#find(".downloads");
    const savedAs = (name) => (name === "report.html" ? `${this.#state.values.title} report.html` : name);
    if (isSame(names.map(savedAs), [...list.children].map((link) => link.download))) return;
    const linkTo = (name) => ({ download: savedAs(name), href: addressOf(`${this.#path}/downloads/${encodeURIComponent(name)}`) });
    list.replaceChildren(...names.map((name) => make("a", linkTo(name), DOWNLOADS[name] ?? name)));
  }

  async #showPanes() {
    for (const pane of this.root.querySelectorAll("[data-pane]")) {
      const name = pane.dataset.pane;
      const wanted = this.#state.panes[name] ?? null;
      // Skip an unchanged pane, and keep a pane's old content while the server is working on the new.
      if (wanted === (this.#paneKeys.get(name) ?? null) || (wanted === null && this.#state.isBusy)) continue;
      const [{ key, html }] = await Promise.all([request("GET", `${this.#path}/panes/${name}`), plotlyLoaded]);
      if (this.#isClosed) return;
      if (key !== wanted) continue;
      this.#paneKeys.set(name, key);
      fillPane(pane, html);
      this.#show();
      // Charts take a while to draw, so the figures are shown first.
      await new Promise((resolve) => setTimeout(resolve, 20));
      if (!this.#isClosed) startParts(pane);
    }
  }
}

function refusalOf(error, field) {
  if (!(error instanceof Refusal)) throw error;
  return { field, message: error.message };
}

/** Replaces a pane's content, keeping the keyboard focus. `html` is from the server's templates, which escape text. */
function fillPane(pane, html) {
  const focused = pane.contains(document.activeElement) && document.activeElement;
  pane.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
  pane.innerHTML = html;
  if (focused) (document.getElementById(focused.id) ?? Object.assign(pane, { tabIndex: -1 })).focus({ preventScroll: true });
}
