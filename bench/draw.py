"""Times the explorer's chart in headless Chromium, from the request for the page to its paint.

    draw.py ROUNDS URL...

Prints a line for each URL: JSON of the milliseconds, and of what the chart reads at its highest.
"""

import json
import os
import shutil
import sys

from playwright.sync_api import Page, sync_playwright

PAINTED = """async () => {
    const frame = () => new Promise(requestAnimationFrame);
    while (!document.querySelector("figure:not([aria-busy]), .error")) await frame();
    await frame();
    return performance.now();
}"""
HIGHEST = """(plot) => {
    let top = { x: 0, y: Infinity };
    for (const line of plot.querySelectorAll("[class^=line]")) {
        for (const [, across, up] of line.getAttribute("d").matchAll(/H([^V]+)V([^HM]+)/g)) {
            if (Number(up) < top.y) top = { x: Number(across), y: Number(up) };
        }
    }
    return top;
}"""


def draw(page: Page, url: str) -> float:
    page.goto(url, wait_until="commit")
    return float(page.evaluate(PAINTED))


def main(rounds: str, *urls: str) -> None:
    with sync_playwright() as playwright:
        path = os.environ.get("CHROMIUM") or shutil.which("chromium")
        page = playwright.chromium.launch(executable_path=path).new_page()
        for url in urls:
            times = [draw(page, url) for _ in range(1 + int(rounds))][1:]
            plot = page.locator(".plot")
            plot.hover(position=plot.evaluate(HIGHEST))
            print(json.dumps({"ms": times, "highest": page.inner_text(".readout")}))


if __name__ == "__main__":
    main(*sys.argv[1:])
