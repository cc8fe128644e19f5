"""Opening a page in headless Chromium, as its reader would."""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

_ADDRESSES = """all => all.map(e => e.getAttribute("src") ?? e.getAttribute("href"))
                          .filter(address => !/^(data:|#)/.test(address))"""


@contextmanager
def chromium():
    """The system's browser, which can resolve no host."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=found, args=flags)
        yield browser
        browser.close()


def open_tab(browser, path, **options):
    """The page in a fresh profile, and a list that gathers its messages, errors and requests."""
    tab, noise = browser.new_page(**{"viewport": {"width": 1440, "height": 900}} | options), []
    address = Path(path).resolve().as_uri()
    tab.on("console", lambda message: noise.append(message.text))
    tab.on("pageerror", lambda error: noise.append(error.stack))
    tab.on("request", lambda r: r.is_navigation_request() or r.url.startswith("data:") or noise.append(r.url))
    tab.goto(address)
    return tab, noise


def press(tab, keys):
    for key in keys.split():
        tab.keyboard.press(key)


def save_review(tab, folder):
    with tab.expect_download() as download:
        press(tab, "s")
    path = Path(folder, download.value.suggested_filename)
    download.value.save_as(path)
    return path


@dataclass
class Page:
    text: str
    tags: list
    images: list
    """For each image, whether the browser could draw it."""
    links: list
    """Every address that is not data within the page."""
    console: list


def open_page(path):
    """What Chromium shows of the page's body."""
    with chromium() as browser:
        tab, noise = open_tab(browser, path)
        return Page(
            tab.inner_text("body"),
            tab.locator("body *").evaluate_all("all => all.map(e => e.localName)"),
            tab.locator("img").evaluate_all("all => all.map(image => image.naturalWidth > 0)"),
            tab.locator("[src], [href]").evaluate_all(_ADDRESSES),
            noise,
        )
