"""The report, as headless Chromium shows it."""

import os
import shutil

import pytest

import sosc_pyomo as sp
from sosc_pyomo.report.pages import _percent
from tests.report.results import TAGS, example
from tests.support import sosc_json


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = (
        shutil.which("chromium") or shutil.which("chromium-browser"),
        shutil.which("chromedriver"),
    )
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    off = ("gpu", "quic", "background-networking", "component-update", "sync")
    for flag in (
        "headless",
        "no-first-run",
        *(f"disable-{part}" for part in off),
        f"user-data-dir={tmp_path_factory.mktemp('profile')}",
    ):
        options.add_argument(f"--{flag}")
    # Chromium refuses to start its sandbox as root.
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


def require_self_contained(browser, pictures):
    assert (
        browser.execute_script("return [...document.images].map(image => image.naturalWidth > 300)")
        == [True] * pictures
    )
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return [...document.links].every(a => document.querySelector(a.hash))")
    assert (browser.get_log("browser"), texts(browser, "script")) == ([], [])
    for width in (380, 1200):
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width


def test_on_a_wide_screen_no_table_is_cut_off(browser, tmp_path):
    sosc_json(
        "report", "column-a", "-n", 20, "--samples", 2, "--time-limit", 2, "-o", page := tmp_path / "a.html"
    )
    browser.get(page.as_uri())
    metrics = {"width": 1200, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    hidden = "return [...document.querySelectorAll('.scroll')].map(box => box.scrollWidth - box.clientWidth)"
    assert set(browser.execute_script(hidden)) == {0}


@pytest.mark.parametrize(
    ("share", "printed"), [(0.132, "13 87"), (0.002, "0.2 99.8"), (0.0004, "0.04 99.96"), (0, "0 100")]
)
def test_two_shares_are_printed_to_add_up(share, printed):
    assert [_percent(part).split()[0] for part in (share, 1 - share)] == printed.split()


def test_a_small_gap_is_not_printed_as_none():
    assert _percent(2e-5).split() == ["0.002", "%"]


def test_the_report_of_a_plant_with_every_model(browser, tmp_path):
    data = sosc_json("report", "column-a", "-n", 4, "--samples", 20, "-o", page := tmp_path / "report.html")
    browser.get(page.as_uri())
    require_self_contained(browser, pictures=5)
    assert texts(browser, "#recommended .equation") == data["recommended"]["equations"]
    assert texts(browser, "#recommended dd") == ["0.3414", "4 of 41", "0.5437", "0.08038"]
    assert texts(browser, "#sizes > div tbody tr")[0] == "2 0.5437 proved T12, T30"
    assert texts(browser, "#runners-up td:last-child") == [
        ", ".join(row["selected"]) for row in data["recommended"]["ranking"]
    ]
    assert texts(browser, "#recurrence tbody th") == list(data["recurrence"])
    shown = [float(text) for text in texts(browser, "#tuning td:nth-child(3)")]
    assert shown == pytest.approx([loop["kp"] for loop in data["tuning"]["loops"]], rel=1e-3)
    assert float(texts(browser, "#validation .chosen td")[1]) == pytest.approx(
        data["validation"]["loss"], rel=1e-3
    )
    assert texts(browser, "details tbody tr")[-1] == ""
    browser.find_element("tag name", "summary").click()
    assert texts(browser, "details tbody tr")[-1].startswith("41 0.08038")


def test_tags_stay_text(browser, tmp_path):
    sp.write_result(example("StudyResult"), page := tmp_path / "report.html")
    browser.get(page.as_uri())
    require_self_contained(browser, pictures=3)
    assert browser.title == texts(browser, "h1")[0] == f"Controlled variables for {TAGS[0]}"
    assert set(texts(browser, "#recurrence tbody th")) == set(TAGS)
    assert texts(browser, "#tuning td:nth-child(2)") == ["<b>u</b>"]
    assert not texts(browser, "#validation")


def test_a_control_character_in_a_tag_does_not_break_a_picture(browser, tmp_path):
    plant = sp.SteadyStatePlant(Gy=[1, 2], Juu=1, Wn=1, measurements=["a\x01", "温度"])
    sp.write_result(sp.combine(plant), page := tmp_path / "result.html")
    browser.get(page.as_uri())
    require_self_contained(browser, pictures=1)
