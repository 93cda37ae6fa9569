"""A drill-down in the explorer page, from the click until Chromium has painted the new picture.

`python -m benchmarks.explorer SPEC DIMENSION` measures another cube than the generated one.
"""

import os
import shutil
import sys
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

from playwright.sync_api import sync_playwright

from . import product
from .graphs import Graphs

GROUPS = 12

# The task that follows an animation frame runs once that frame is painted.
DRILL = """async (button) => {
  const stage = document.querySelector(".stage");
  const began = performance.now();
  await new Promise((drawn) => {
    new MutationObserver(() => stage.ariaBusy === "false" && drawn()).observe(stage, { attributes: true });
    button.click();
  });
  await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
  const request = performance.getEntriesByType("resource").findLast(({ name }) => name.endsWith("api/graph"));
  return [performance.now() - began, request.duration];
}"""


def measure(spec: Path, dimension: str) -> None:
    """Drills into each of the largest groups once, so that no answer or layout is remembered."""
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if not program:
        raise SystemExit("install chromium, or name it in CHROMIUM")
    product.run("build", spec)
    times = []
    with product.serving(spec) as (address, _), sync_playwright() as playwright:
        product.Client(address)
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-quic"])
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(f"http://{address}/#cube?{urlencode({'by': dimension})}")
        settled = page.locator(".stage[aria-busy=false] .group")
        settled.first.wait_for()
        for number in range(min(GROUPS, settled.count())):
            settled.nth(number).click()
            times.append(page.get_by_role("dialog").get_by_role("button").first.evaluate(DRILL))
            if page.locator("footer .badge").all_text_contents() != ["cuboid"]:
                raise SystemExit(f"stored views do not answer {page.url}")
            page.go_back()
            page.locator(".chip", has_text="=").wait_for(state="detached")
    whole, requests = zip(*times, strict=True)
    print(
        f"{len(times)} drill-downs from {dimension}: median {median(whole):.0f} ms, slowest {max(whole):.0f} ms; "
        f"of that the request: median {median(requests):.0f} ms, slowest {max(requests):.0f} ms; "
        f"load average {os.getloadavg()[0]:.1f}"
    )


def drill_down(graphs: Graphs) -> None:
    """a drill-down in the explorer page, which needs Chromium"""
    with product.scratch() as folder:
        measure(graphs["sparse"].spec(folder), "nation")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    measure(Path(sys.argv[1]), sys.argv[2])
