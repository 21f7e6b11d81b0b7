"""The report in a real browser, with no network."""

import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
# A frame has any width, and a window none under 500 pixels.
PAGE = """<body><iframe width="{width}" height="800" srcdoc="{report}"></iframe><script>
onload = () => {{
  const page = frames[0].document, images = [...page.images];
  document.body.textContent = JSON.stringify({{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolled: [...page.querySelectorAll("body *")].filter(
      one => getComputedStyle(one).overflow != "visible" && one.tagName != "IMG").length,
    drawn: images.map(image => image.naturalWidth > 0),
    tops: images.map(image => image.getBoundingClientRect().top),
    opening: page.querySelector(".opening").getBoundingClientRect().bottom,
    text: page.querySelector(".opening").innerText,
    fetched: frames[0].performance.getEntriesByType("resource").map(entry => entry.name),
  }});
}};
</script>"""


def measured(width):
    report = html.escape(Path("out/report.html").read_text("utf-8"))
    Path("frame.html").write_text(PAGE.format(width=width, report=report), "utf-8")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    options += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={Path.cwd() / 'profile'}",
    ]
    command = [BROWSER, *options, "--dump-dom", Path("frame.html").absolute().as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    return json.loads(html.unescape(re.search(r"<body>(\{.*\})", shown, re.DOTALL)[1]))


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_report_fits_a_wide_and_a_narrow_screen(cli):
    small = ["K=12", "network.station_count=16", "sweep.realizations=2", "sweep.fading_samples=40"]
    cli("run", "experiment=book_uplink", *small, "cluster=serial", "output=out")
    cli("report", "out")
    wide, narrow = measured(1400), measured(380)
    for seen in (wide, narrow):
        assert (seen["overflow"], seen["scrolled"], seen["fetched"]) == (0, 0, [])
        assert seen["drawn"] == [True] * 5
        assert seen["opening"] <= min(seen["tops"])
        assert "The mean rate runs from" in seen["text"]
    assert len(set(wide["tops"])) == 2
    assert len(set(narrow["tops"])) == 5
