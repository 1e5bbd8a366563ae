"""How soon the app starts from an installed wheel, and how soon a changed plan is on screen. It also takes the README's
picture of the app."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from common import DOCS, publish, setting, table, timed
from gallery import save
from playwright.sync_api import Page, sync_playwright
from random_households import households

COUNT, SEED, STARTS = 40, 2027, 5
PICTURED = {"age": 52, "wealth": "350k", "income": "70k", "pension": "22k", "pension_age": 67, "retire": 67}


@contextmanager
def served(program: Path, folder: Path) -> Iterator[str]:
    command = [program, "serve", "--no-browser", "--port", "0", "--folder", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()


def start(page: Page, program: Path, folder: Path) -> float:
    began = time.perf_counter()
    with served(program, folder) as address:
        page.goto(address, wait_until="commit")
        wait_for(page, ".home")
        return time.perf_counter() - began


def wait_for(page: Page, selector: str) -> None:
    """At every frame. Playwright's own waits look less and less often."""
    page.wait_for_function("selector => document.querySelector(selector)", arg=selector, timeout=120_000)


def open_plan(page: Page, address: str, folder: Path, household: dict[str, Any]) -> bool:
    """Whether it has a plan."""
    folder.mkdir()
    (folder / "household.toml").write_text(tomli_w.dumps(household))
    page.goto("about:blank")
    page.goto(f"{address}#{folder.name}")
    page.click("[data-action=solve]")
    wait_for(page, ".bar.is-wrong, [data-pane=results] .chart")
    page.wait_for_timeout(500)
    return not page.locator(".bar.is-wrong").count()


def change(page: Page, name: str, value: float) -> tuple[float, float]:
    """The seconds until the change in yearly spending is shown, and until all of the new plan does."""
    page.fill(f"#field-{name}", f"{value:.0f}")
    first = timed(lambda: wait_for(page, ".work:not(.is-change-outdated) .change"))[1]
    return first, first + timed(lambda: wait_for(page, ".work:not(.is-outdated) .change .chart"))[1]


def changes(page: Page, address: str, folder: Path) -> Iterator[tuple[bool, float, float]]:
    """Each with whether it is a couple's."""
    for number, own in enumerate(households(SEED)):
        if open_plan(page, address, folder / f"plan-{number}", {k: np.asarray(v).tolist() for k, v in own.items()}):
            changed = ("retire", own["retire"] + 2) if "income" in own else ("wealth", 1.2 * own["wealth"])
            yield "partner_age" in own, *change(page, *changed)


def spread(seconds: np.ndarray) -> list[str]:
    figures = [f"{each:.1f} s" for each in (np.median(seconds), np.percentile(seconds, 90), seconds.max())]
    return [*figures, f"{(seconds <= 3).sum()} of {len(seconds)}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        (folder := Path(scratch, "work")).mkdir()
        subprocess.run([sys.executable, "-m", "venv", environment := Path(scratch, "venv")], check=True)
        subprocess.run([environment / "bin/pip", "install", "--quiet", DOCS.parent], check=True)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, program = browser.new_page(viewport={"width": 1280, "height": 960}), environment / "bin/qpinn"
        starts = [start(page, program, folder) for _ in range(STARTS)]
        with served(program, folder) as address:
            open_plan(page, address, folder / "Retiring early", PICTURED)
            change(page, "retire", 63)
            page.wait_for_timeout(1000)
            save(page.screenshot(), DOCS / "app.png", 1)
            found = np.array([own for _, own in zip(range(COUNT), changes(page, address, folder), strict=False)])
    rows = [
        [who, what, *spread(found[found[:, 0] == is_couple, column])]
        for is_couple, who in enumerate(("One person", "A couple"))
        for column, what in enumerate(("The change in yearly spending", "All of the new plan"), 1)
    ]
    publish(
        "benchmarks.md",
        "app",
        f"The first start took {starts[0]:.1f} s, and later ones at most {max(starts[1:]):.1f} s. The goal is 2 s.",
        table(["Household", "On screen", "Median", "90th percentile", "Longest", "Within the goal of 3 s"], rows),
        setting("scipy"),
    )
