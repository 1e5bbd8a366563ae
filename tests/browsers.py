"""The browsers that are installed on this computer."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

PROGRAMS = {"chromium": ("chromium", "chromium-browser", "google-chrome"), "firefox": ("firefox-esr", "firefox")}


@contextmanager
def launched(name):
    if not (found := next(filter(None, map(shutil.which, PROGRAMS[name])), None)):
        pytest.skip(f"{name} is not on the PATH.")
    with sync_playwright() as playwright:
        # This channel drives a Firefox that Playwright did not build.
        channel = "moz-firefox" if name == "firefox" else None
        yield getattr(playwright, name).launch(executable_path=found, channel=channel)
