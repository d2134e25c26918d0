"""The table and the page."""

import csv
import io
import os
import shutil

import pytest
from batching import empty_recording, made_up_result
from playwright.sync_api import sync_playwright
from rich.console import Console
from support import missing

from robot_runtime.batch.comparison import compare, totals
from robot_runtime.batch.folder import claimed
from robot_runtime.batch.page import render_page
from robot_runtime.batch.plan import plan_jobs, plan_settings
from robot_runtime.batch.table import as_csv, for_terminal
from robot_runtime.batch.text import no_formula

MARKUP = '=<img src=x onerror="document.title=1">[bold]#?%41'
UNDECODED = os.fsdecode(b"caf\xe9\n\x1b[2J")


@pytest.fixture
def compared(tmp_path):
    """A recording with ground truth and one without, and settings of which the last fail."""
    paths = [empty_recording(tmp_path / name) for name in (MARKUP, UNDECODED)]
    jobs = plan_jobs(paths, plan_settings([], [], ["k=1,2,3,<b>"]), False)
    with claimed(tmp_path / "out") as folder:
        for job, error in zip(jobs, (0.2, 0.1, 0.205, None, *[None] * 4), strict=True):
            aside = 0.5 * (job.settings.name == "k=2")
            made_up_result(folder.of(job), job, error, aside, warning=MARKUP)
        reasons = {job: MARKUP * (job.settings.name == "k=<b>") for job in jobs}
        return compare(folder, jobs, reasons, None), folder.path


def test_the_figures(compared):
    rows, out = compared
    table = list(csv.DictReader(io.StringIO(as_csv(rows, out))))
    assert [row["error_change_m"] for row in table] == ["", "-0.1", "0.005", *[""] * 5]
    assert [row["apart_m"] for row in table] == ["", "0.5", "0.0", ""] * 2
    assert [table[0][key] for key in ("end_sigma_m", "rejected", "nees")] == ["0.5", "3", ""]
    assert [row["reference"] for row in table[:2]] == ["", "k=1"]
    assert (table[3]["recording"], table[3]["reason"]) == (f"'{MARKUP}", f"'{MARKUP}")
    counts = [(total.done, total.count(-1), total.count(1)) for total in totals(rows)]
    assert counts == [(2, 0, 0), (2, 1, 0), (2, 0, 0), (0, 0, 0)]


@pytest.mark.parametrize("name", ["=1", "+1", "-1", "@a", " =1", "\t=1", "\r=1", "a;=1", "\uff1d1"])
def test_no_name_is_a_formula(name):
    assert all(cell.lstrip(" ")[0] in "'\\a" for cell in no_formula(name).split(";"))


@pytest.mark.parametrize("width", [80, 1000])
def test_the_terminal_shows_names_as_they_are(compared, width):
    console = Console(file=io.StringIO(), width=width)
    console.print(*for_terminal(compared[0]))
    printed = console.file.getvalue()
    assert "-0.100" in printed
    assert "\x1b" not in printed
    assert "…" not in printed
    assert width == 80 or (MARKUP in printed and "caf\\udce9\\n\\x1b[2J" in printed)


@pytest.mark.long
def test_the_page_in_a_browser(compared):
    rows, out = compared
    (out / "comparison.html").write_text(render_page(rows, out))
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
    if not (chromium := shutil.which("chromium")):
        missing("install Debian's chromium")
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=flags).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((out / "comparison.html").as_uri())
        assert (page.title(), len(requests)) == ("Batch out", 1)
        assert page.locator("img, script").count() == 0
        assert page.locator("tbody .recording").first.inner_text().startswith(MARKUP)
        assert page.locator(".reason").first.inner_text() == f"failed: {MARKUP}"
        assert page.locator("#jobs .better").all_inner_texts() == ["-0.100"]
        assert page.locator("polyline").count() == 6
        page.get_by_role("link", name="k=2").last.click()
        page.wait_for_url((rows[5].folder / "report.html").as_uri())
        assert page.title() == "the report"
