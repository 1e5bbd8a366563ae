// Pending edits: what was typed into the form of a piece of work, and is not yet saved in its file.
"use strict";

/** Each edit has the `old` value that it replaces, so that the server can detect a change from another tab.
 * Edits are also kept in localStorage, so that none is lost if the page reloads or the server stops. */
class Edits {
  #key;
  #pending;
  /** By field: why the server refused its edit, or null if another tab changed the field first. */
  refused = new Map();

  constructor(id) {
    this.#key = `qpinn ${document.body.dataset.folder} ${id}`;
    this.#pending = new Map(tryStorage(() => JSON.parse(localStorage.getItem(this.#key))));
  }

  get names() {
    return [...this.#pending.keys()];
  }

  valueOf(name) {
    return this.#pending.get(name)?.value;
  }

  add(name, saved, value) {
    this.#pending.set(name, { old: this.#pending.get(name)?.old ?? saved, value });
    this.refused.delete(name);
    this.#store();
  }

  drop(name) {
    this.#pending.delete(name);
    this.refused.delete(name);
    this.#store();
  }

  /** The edits that have not been refused, as { name: [old, new] }, or null if there are none. */
  toSend() {
    const own = [...this.#pending].filter(([name]) => !this.refused.has(name));
    return own.length ? Object.fromEntries(own.map(([name, { old, value }]) => [name, [old, value]])) : null;
  }

  /** Applies the server's response to the edits `sent`. A field that was edited again meanwhile stays pending. */
  confirm(sent, { values, refused }) {
    for (const [name, [, value]] of Object.entries(sent)) {
      const edit = this.#pending.get(name);
      if (!edit) continue;
      const isLatest = isSame(edit.value, value);
      if (name in refused) isLatest && this.refused.set(name, refused[name]);
      else if (isLatest) this.#pending.delete(name);
      else edit.old = values[name];
    }
    this.#store();
  }

  #store() {
    const text = JSON.stringify([...this.#pending]);
    tryStorage(() => (this.#pending.size ? localStorage.setItem(this.#key, text) : localStorage.removeItem(this.#key)));
  }
}

/** Calls `use`, or returns null if that throws: a browser may block storage, and the app works without it. */
function tryStorage(use) {
  try {
    return use();
  } catch {
    return null;
  }
}
