"""Write the README's picture: the top of the report of `make demo`, in two columns.

It needs Chromium on the PATH.
"""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from kalmanbt.runners import compare
from kalmanbt.settings import BOOK_METHODS

TARGET = Path(__file__).resolve().parents[1] / "docs/report.png"
WIDTH = 900


def photograph(report: Path) -> tuple[Image.Image, int, int]:
    """Return a picture of the whole page, and the heights at which its charts begin and end."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        page.goto(report.as_uri())
        charts_top = page.locator("figure").first.bounding_box()["y"]
        charts_bottom = page.locator("#explore").bounding_box()["y"]
        picture = Image.open(io.BytesIO(page.screenshot(full_page=True)))
    return picture, int(charts_top), int(charts_bottom)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        compare(methods=[*BOOK_METHODS, "kalman-auto"], offline=True).save(folder)
        page, charts_top, charts_bottom = photograph(Path(folder, "report.html"))

    height = max(charts_top, charts_bottom - charts_top)
    picture = Image.new("RGB", (2 * WIDTH, height), "white")
    picture.paste(page.crop((0, 0, WIDTH, charts_top)), (0, 0))
    picture.paste(page.crop((0, charts_top, WIDTH, charts_bottom)), (WIDTH, 0))
    picture.quantize(dither=Image.Dither.NONE).save(TARGET, optimize=True)


if __name__ == "__main__":
    main()
