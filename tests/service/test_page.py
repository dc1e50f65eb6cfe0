"""The page, in headless Chromium. Set QSWEEP_SCREENSHOTS to a folder to keep pictures of it."""

import os
import shutil

import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.support.select import Select

from studies import ROOT, until

pytestmark = pytest.mark.xdist_group("server")
MARKUP = "<img src=x onerror=document.title='broken'>"


@pytest.fixture
def browser(tmp_path):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1400,1000"):
        options.add_argument(f"--{flag}")
    # Chromium's own services then find no host to call.
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    for flag in ("no-proxy-server", "disable-background-networking", "disable-component-update"):
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_from_an_example_to_a_plot_and_a_download(url, browser, tmp_path):
    def element(name):
        return browser.find_element("id", name)

    def paste(text):
        browser.execute_script("arguments[0].value = arguments[1]", element("study"), text)

    def picture(name):
        browser.save_screenshot(f"{os.environ.get('QSWEEP_SCREENSHOTS', tmp_path)}/{name}.png")

    browser.get(url)
    until(lambda: len(Select(element("example")).options) > 1)
    Select(element("example")).select_by_value("best-split")
    example = element("study").get_property("value")
    assert example == (ROOT / "qsweep/examples/best-split.toml").read_text()

    paste(example.replace("service_rate = 4", "servise_rate = 4"))
    element("submit").click()
    until(lambda: "stations.fast.servise_rate" in element("message").text)
    picture("error")

    paste(example.replace("two servers", MARKUP))
    element("submit").click()
    first = until(lambda: element("plot").is_displayed() and element("plot").get_property("src"))
    assert MARKUP in element("result-title").text
    Select(element("metric")).select_by_value("utilization")
    until(lambda: element("plot").get_property("src") != first)
    until(lambda: element("plot").get_property("naturalWidth"))
    picture("plot")

    browser.find_element("css selector", "#downloads [value=csv]").click()
    table = pd.read_csv(until(lambda: next(tmp_path.glob("*.csv"), None)))
    assert table["split"].iloc[0] == pytest.approx(1)
    assert browser.title == "qsweep"
    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert all(each["name"].startswith(url) for each in loaded)
