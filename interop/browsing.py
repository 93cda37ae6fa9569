"""Drives the explorer page in headless Chromium: the one on PATH, or the one that CHROMIUM names."""

import csv
import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=alert('x')>"
# These only end a test that would hang.
PATIENCE = 60_000
expect.set_options(timeout=PATIENCE)


def write_table(path, rows):
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


class Server:
    def __init__(self, start, spec, tables, **env):
        self.start, self.folder = start, start.folder
        for name, rows in tables.items():
            write_table(self.folder / f"{name}.csv", rows)
        (self.folder / "cube.toml").write_text(spec)
        self.process = start("serve", self.folder, "--http", "127.0.0.1:0", **env)
        self.process.logged("serving")
        self.url = f"http://{self.process.logged('listening')[0]['address']}/"


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert program, "install chromium, or name it in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def visit(browser):
    """Opens an address as a new user. An exception, an alert or a breach of the policy fails the test."""
    contexts, troubles = [], []

    def open_page(url, **options):
        contexts.append(browser.new_context(**options))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: troubles.append(error.stack))
        page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: re.search("Policy|Trusted", line.text) and troubles.append(line.text))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert troubles == []


def press(page, *names):
    for name in names:
        page.get_by_role("button", name=name, exact=True).click()


def group(page, name):
    return page.locator(".graph").get_by_role("button", name=re.compile(f"^{re.escape(name)}, "))


def expect_groups(page, counts):
    discs = page.locator(".graph .group")
    for name, count in counts.items():
        expect(discs.and_(page.get_by_label(f"{name}, count {count}", exact=True))).to_be_visible()
    expect(discs).to_have_count(len(counts))


def spots(page):
    where = "all => all.map(disc => [disc.ariaLabel, disc.getAttribute('cx'), disc.getAttribute('cy')])"
    return page.locator(".graph .group").evaluate_all(where)


def rows(page, name="Result"):
    table = page.get_by_role("table", name=name, exact=True)
    expect(table).to_be_visible()
    return table.evaluate("t => [...t.tBodies[0].rows].map(row => [...row.cells].map(c => c.textContent))")


def run(page, query):
    page.get_by_role("textbox", name="Query").fill(query)
    page.keyboard.press("Control+Enter")


def download(page, what):
    with page.expect_download() as saved:
        press(page, "Export", what)
    return saved.value.path().read_bytes()
