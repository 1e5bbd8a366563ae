// The home page, and navigation between pages. The URL's fragment names the open work, so Back and reload keep it.
"use strict";

const TASK_NAMES = { plan: "Plan", allocate: "Allocation", solve: "Equation" };

class HomePage {
  #works;
  #timer = setInterval(() => this.#attempt(), 2 * POLL_AT_REST);

  constructor(works) {
    this.root = fromTemplate(document.getElementById("home"));
    this.#show(works);
    const example = this.root.querySelector("#example");
    example.addEventListener("change", () => setText(this.root.querySelector("#example-words"), example.selectedOptions[0].dataset.words));
    for (const button of this.root.querySelectorAll("[data-new]")) {
      const task = button.dataset.new;
      const create = () => request("POST", "/works", { task, example: task === "solve" ? example.value : "" });
      button.addEventListener("click", () => this.#attempt(async () => (location.hash = encodeURIComponent((await create()).id))));
    }
  }

  async close() {
    clearInterval(this.#timer);
    this.#timer = null;
  }

  /** Calls `act` if given, and refreshes the list of work. */
  async #attempt(act) {
    try {
      await act?.();
      const { works } = await request("GET", "/works");
      if (!this.#timer) return;
      this.#show(works);
      showTrouble("");
    } catch (error) {
      if (this.#timer) showTrouble(error.message);
    }
  }

  #show(works) {
    if (isSame(works, this.#works)) return;
    this.#works = works;
    this.root.querySelector("#no-work").hidden = works.length > 0;
    this.root.querySelector("#works").replaceChildren(...works.map((work) => this.#listed(work)));
  }

  #listed({ id, title, task, changed }) {
    const item = fromTemplate(document.getElementById("listed-work"));
    const path = `/works/${encodeURIComponent(id)}`;
    Object.assign(item.querySelector("a"), { href: `#${encodeURIComponent(id)}`, textContent: title });
    const when = new Date(changed).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
    item.querySelector("small").textContent = `${TASK_NAMES[task]}, ${when}`;
    for (const button of item.querySelectorAll("button")) button.ariaLabel = `${button.textContent} ${title}`;
    item.querySelector("[data-rename]").addEventListener("click", async () => {
      const input = Object.assign(this.root.querySelector("#new-title"), { value: title });
      if (await confirmed(this.root.querySelector("#rename"))) this.#attempt(() => request("PATCH", path, { title: [title, input.value] }));
    });
    item.querySelector("[data-delete]").addEventListener("click", async () => {
      this.root.querySelector("#delete span").textContent = title;
      if (!(await confirmed(this.root.querySelector("#delete")))) return;
      this.root.querySelector("#your-work").focus();
      this.#attempt(() => request("DELETE", path));
    });
    return item;
  }
}

function confirmed(dialog) {
  dialog.returnValue = "";
  dialog.onclick = ({ target }) => target.matches("button") && dialog.close(target.value);
  dialog.onkeydown = (event) => {
    if (event.key !== "Enter" || !event.target.matches("input")) return;
    // Otherwise the same Enter would also press the button that regains the focus.
    event.preventDefault();
    dialog.close("yes");
  };
  dialog.showModal();
  (dialog.querySelector("input") ?? dialog.querySelector("[value='']")).focus();
  dialog.querySelector("input")?.select();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

let page = null;
let navigation = Promise.resolve();

async function openPage() {
  const main = document.querySelector("main");
  const id = location.hash.slice(1);
  await page?.close();
  page = null;
  document.getElementById("to-home").hidden = !id;
  document.title = "qpinn";
  try {
    page = id ? new WorkPage(decodeURIComponent(id), await request("GET", `/works/${id}`)) : new HomePage((await request("GET", "/works")).works);
    main.replaceChildren(page.root);
    showTrouble("");
    main.querySelector("h1").focus();
  } catch (error) {
    main.replaceChildren();
    showTrouble(error.message);
    // Try again, as a file that was broken by editing it outside the app may soon be corrected.
    setTimeout(() => page || navigate(), 2 * POLL_AT_REST);
  }
}

const navigate = () => (navigation = navigation.then(openPage));
addEventListener("hashchange", navigate);
navigate();
