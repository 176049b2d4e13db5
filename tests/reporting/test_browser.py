"""The report in headless Chromium: nothing is fetched, and nothing overflows."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from jaxrisk.reporting.model_page import model_document
from jaxrisk.reporting.origin import Origin
from jaxrisk.reporting.report import write_page

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")]

# It takes the place of the page's own policy. That stops any fetch too, but would stop this script as well.
PROBE = """
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'nonce-probe'">
<script nonce="probe">
const refused = [];
addEventListener("securitypolicyviolation", event => refused.push(event.blockedURI));
addEventListener("load", () => setTimeout(() => {
  const all = selector => [...document.querySelectorAll(selector)];
  const outside = (inner, outer) => {
    const [a, b] = [inner, outer].map(element => element.getBoundingClientRect());
    return a.left < b.left - 1 || a.right > b.right + 1 || a.top < b.top - 2 || a.bottom > b.bottom + 2;
  };
  const found = {
    fetched: refused,
    overflowing: all("html, .scroll, .card, pre, p").filter(one => one.scrollWidth > one.clientWidth + 1)
      .map(one => one.textContent.slice(0, 80)),
    clipped: all("svg text").filter(one => outside(one, one.closest("svg"))).map(one => one.textContent),
    drawings: all("svg").filter(one => one.getBoundingClientRect().height > 50).length,
  };
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
}, 100));
</script>
"""
A4_WIDTH = 720  # Pixels: the printed width of the paper, with the margins that the page has on a screen.


def chromium(folder, page, *flags):
    (folder / "page.html").write_text(page, encoding="utf-8")
    quiet = [
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    command = [CHROMIUM, "--headless", "--disable-gpu", "--disable-sync", *quiet, *flags]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={folder / 'profile'}", (folder / "page.html").as_uri()]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout


def probe(folder, page):
    page, policies = re.subn('<meta http-equiv="Content-Security-Policy"[^>]*>', lambda _: PROBE, page)
    assert policies == 1
    dom = chromium(folder, page, f"--window-size={A4_WIDTH},1000", "--virtual-time-budget=5000", "--dump-dom")
    return json.loads(html.unescape(re.search("<body>FOUND(.*)END", dom)[1]))


def page_of(review):
    return write_page(lambda: model_document(review, Origin()), None)


@pytest.mark.parametrize("name", ["small", "large", "awkward"])
def test_nothing_is_fetched_and_nothing_overflows(request, tmp_path, name):
    found = probe(tmp_path, page_of(request.getfixturevalue(name)))
    assert found == {"fetched": [], "overflowing": [], "clipped": [], "drawings": 5}


def test_the_probe_sees_both_faults(small, tmp_path):
    fault = '<img src="missing.png"><div style="width: 3000px">wide</div></main>'
    found = probe(tmp_path, page_of(small).replace("</main>", fault))
    assert found["fetched"] and found["overflowing"]


def test_it_prints_on_a_few_pages(small, tmp_path):
    chromium(tmp_path, page_of(small), "--no-pdf-header-footer", f"--print-to-pdf={tmp_path / 'page.pdf'}")
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 7
