// What was typed into a piece of work and is not yet in its file.
"use strict";

/** Each edit has the `old` value that it replaces, by which the server notices a change from another tab. They are
 * also kept in the browser's storage, so that a reload or a stopped server loses none. */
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

  /** As the server takes them, or null if there is none to send. */
  toSend() {
    const own = [...this.#pending].filter(([name]) => !this.refused.has(name));
    return own.length ? Object.fromEntries(own.map(([name, { old, value }]) => [name, [old, value]])) : null;
  }

  /** Takes the server's answer to those that were `sent`. A field may have been edited again meanwhile. */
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

/** A browser may refuse storage, and the app works without it. */
function tryStorage(use) {
  try {
    return use();
  } catch {
    return null;
  }
}
