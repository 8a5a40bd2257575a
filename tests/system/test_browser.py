"""Reports in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
from support import oracle
from support.reports import every_kind

import varflow

pytestmark = pytest.mark.system

INSPECT = """
const clipped = [];
for (const svg of document.querySelectorAll("svg")) {
  const frame = svg.getBoundingClientRect();
  for (const text of svg.querySelectorAll("text")) {
    const box = text.getBoundingClientRect();
    const over = Math.max(frame.left - box.left, box.right - frame.right,
                          frame.top - box.top, box.bottom - frame.bottom);
    if (over > 1) clipped.push(text.textContent);
  }
}
document.title = JSON.stringify({
  clipped,
  charts: document.querySelectorAll("svg").length,
  too_wide: document.documentElement.scrollWidth > innerWidth,
  requests: performance.getEntriesByType("resource").map((entry) => entry.name),
});
"""


def open_in_chromium(path, profile):
    """What the page holds once loaded, and what it wrote to the console."""
    text = path.read_text("utf-8").replace("default-src 'none'", "script-src 'unsafe-inline'")
    path.write_text(f"{text}<script>onload = () => {{{INSPECT}}}</script>", "utf-8")
    quiet = "background-networking", "component-update", "gpu", "quic", "sync"
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
    flags += [f"--user-data-dir={profile}", "--enable-logging=stderr", "--window-size=800,1000"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [shutil.which("chromium") or "chromium", *flags, "--dump-dom", path.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    found = json.loads(html.unescape(re.search("<title>(.*?)</title>", done.stdout)[1]))
    return found, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


def test_no_clipped_labels_console_errors_or_requests(client, tmp_path):
    results = every_kind(client, tmp_path)
    large = varflow.load_study(oracle.matpower_path("case2869pegase"))
    results["large"] = large, client.optimize(large, method="pso", population=8, iterations=2)
    for kind, (study, result) in results.items():
        varflow.save_report(study, result, tmp_path / f"{kind}.html")
        found, console = open_in_chromium(tmp_path / f"{kind}.html", tmp_path / "profile")
        charts = len(varflow.plots(study, result))
        expected = {"clipped": [], "charts": charts, "too_wide": False, "requests": []}
        assert (kind, found, console) == (kind, expected, [])
