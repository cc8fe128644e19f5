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
    """The system's browser, which can reach no host but loopback."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as playwright:
        flags = [
            "--disable-gpu",
            "--disable-quic",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        browser = playwright.chromium.launch(executable_path=found, args=flags)
        yield browser
        browser.close()


def open_tab(browser, place, **options):
    """A file or an address in a fresh profile, and a list of its messages, errors and foreign requests.

    `browser` may be a context, for a second tab of one profile.
    """
    options = (
        {"viewport": {"width": 1280, "height": 720}} | options if hasattr(browser, "new_context") else {}
    )
    tab, noise = browser.new_page(**options), []
    address = place if str(place).startswith("http:") else Path(place).resolve().as_uri()
    own = ("data:", "blob:", address.partition("?")[0])
    tab.on("console", lambda message: noise.append(message.text))
    tab.on("pageerror", lambda error: noise.append(error.stack))
    tab.on("request", lambda request: request.url.startswith(own) or noise.append(request.url))
    tab.set_default_timeout(120_000)
    tab.goto(address)
    return tab, noise


def settle(tab):
    """Wait until the viewer has saved and drawn all that it was asked to. Gives its message."""
    tab.wait_for_selector("body[aria-busy=false]", state="attached")
    return tab.inner_text(".message")


def press(tab, keys):
    settle(tab)
    for key in keys.split():
        tab.keyboard.press(key)
    return settle(tab)


def go_to(tab, time):
    press(tab, "g")
    tab.keyboard.insert_text(time)
    return press(tab, "Enter")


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
