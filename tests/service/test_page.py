"""The explorer, used in Chromium as a person would. Without the browser, CI fails."""

import os
import tomllib

import pandas as pd
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from typer.testing import CliRunner

import qsweep
from benchmarks.browser import chromium
from browsing import Page
from qsweep.cli import app
from studies import ROOT, until

pytestmark = pytest.mark.xdist_group("server")
MARKUP = "<b>x</b><img src=x onerror=document.title='broken'></script>%{x}"
QUEUE = f"""title = "{MARKUP}"
[parameters]
rate = 0.5  # jobs a second
work = 1
mean = "2 * work"
[stations]
"{MARKUP}" = {{ service_time = "work" }}
db = {{ service_time = "mean / 8" }}
[classes.jobs]
arrival_rate = "rate"
visits = {{ "{MARKUP}" = 1, db = 1 }}
[sweep.grid]
rate = {{ start = 0.1, stop = 1.2, num = 12 }}
work = [0.5, 1, 2]
"""


def response_time(rate, work):
    return 1 / (1 / work - rate) + 1 / (4 / work - rate)


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def browser(downloads):
    if not (opened := chromium(downloads)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver")
    with opened:
        yield opened


@pytest.fixture
def page(browser, url):
    opened = Page(browser, url)
    opened.edit(QUEUE)
    yield opened
    assert browser.title == "qsweep"
    loaded = opened.run("return performance.getEntriesByType('resource')")
    assert all(each["name"].startswith(url) for each in loaded)
    assert not [each for each in browser.get_log("browser") if each["source"] != "network"]


def test_the_curve_the_diagram_and_the_numbers_follow_a_slider(page):
    page["pin"].click()
    (slider,) = page.find("input[type=range][name=work]")
    slider.send_keys(Keys.HOME)
    page.settle()
    pinned, curve, unanswered = page.traces()
    assert len(curve["x"]) == 200 and not unanswered["x"]
    assert curve["y"] == pytest.approx([response_time(each, 0.5) for each in curve["x"]])
    assert pinned["y"][0] == pytest.approx(response_time(0.1, 1))
    assert page.numbers()["response_time", ""] == ["0.8", "2.286", "-65.0%"]
    assert page.find("[aria-label^=mean]")[0].get_property("value") == "1"
    (bottleneck,) = page.find("#diagram .bottleneck title")
    assert bottleneck.get_property("textContent") == f"{MARKUP}, 25% busy, the bottleneck"
    assert "exact" in page["view-note"].text
    page.picture("curves")


def test_hovering_gives_values_reasons_and_names_as_text(page):
    def hovered(curve, point):
        page.run(
            "Plotly.Fx.hover('plot', [arguments[0]])", {"curveNumber": curve, "pointNumber": point}
        )
        return page.run("return document.querySelector('.hovertext')?.textContent ?? ''")

    page.choose(metric="utilization")
    until(lambda: hovered(0, 0) == f"{MARKUP}rate = 0.10.1")
    assert page.find(".legendtext")[0].get_property("textContent") == MARKUP
    until(lambda: "unstable: the load at" in hovered(2, 0))
    page["logY"].click()
    page.settle()
    assert page.run("return element('plot').layout.yaxis.type") == "log"
    assert page["title"].text == MARKUP and not page.find("main b, main img")
    page.set("rate", 1.5)
    assert "No answer. unstable" in page["design-note"].text and page.find(".bottleneck")
    page.picture("hover")


def test_the_map_the_table_and_the_goals(page):
    page.view("map")
    unanswered, cells, *_ = page.traces()
    assert cells["z"][0][0] == pytest.approx(response_time(0.1, 0.5))
    assert cells["z"][-1][-1] is None and "unstable" in unanswered["text"][-1][-1]
    page.picture("map")
    page.view("table")
    assert page.find("#points td")[1].text == f"{response_time(0.1, 1):.4g}"
    page.picture("table")

    page.view("goals")
    page.choose(goalY="")
    page.aim(maximize="rate", subject_to="utilization(db) <= 0.2")
    page["best"].click()
    page.settle()
    assert 0.79 < page.run("return state.values.rate") <= 0.8
    page.choose(goalY="work")
    page.aim(maximize="rate", minimize="response_time(jobs)")
    _, front = page.traces("front")
    assert {each["work"] for each in front["customdata"]} == {0.5} and len(front["x"]) == 100
    page.picture("goals")
    page.aim(minimize="respons_time(jobs)")
    assert "did you mean 'response_time'" in page["view-error"].text


def test_mistakes_are_shown_at_their_line(page):
    page.type("study", QUEUE.replace("db = { service_time", "db = { servise_time"))
    until(lambda: "Line 8: stations.db.servise_time" in page["message"].text)
    assert page.find("#lines .wrong")[0].text == "8"
    page.picture("mistake")
    page.edit(QUEUE.replace("work = 1", "work = 0.5"))
    assert page.numbers()["response_time", ""] == ["0.8"] and not page.find("#lines .wrong")


def test_a_link_restores_the_view_and_saving_keeps_the_sliders(page, browser, downloads):
    page.set("rate", 0.25)
    page.view("map")
    again = Page(browser, page.run("return await linkToView()"))
    assert again.find("#tabs :checked")[0].get_property("value") == "map"
    assert again.numbers()["response_time", ""] == ["1.6"]
    again.after(again["keep"].click)
    again["save"].click()
    saved = until(lambda: next(downloads.glob("*.toml"), None))
    assert until(saved.read_text) == QUEUE.replace("rate = 0.5", "rate = 0.25")


def test_a_jmva_file_gets_sliders(page, tmp_path):
    model, example = tmp_path / "a.jmva", ROOT / "qsweep/examples/terminals.toml"
    CliRunner().invoke(app, ["convert", str(example), str(model), "--set", "split=0.5"])
    page.after(lambda: page["file"].send_keys(str(model)))
    assert "servers_cpu" in tomllib.loads(page["study"].get_property("value"))["parameters"]
    expected = qsweep.solve(example)["response_time"].item()
    page.set("population", 20)
    assert page.numbers()["response_time", ""] == [f"{expected:.4g}"]


def test_a_slow_model_fills_in_looks_approximate_and_drops_what_is_out_of_date(page):
    slow = QUEUE + '[solver]\nmethod = "simulation"\n'
    page.type("study", slow.replace("stop = 1.2", "stop = 0.8"))
    until(lambda: page.find("#view.slow") and "simulation" in page["view-note"].text, 240)
    (curve, _), busy = page.traces(), page.find("#view progress")[0].is_displayed()
    assert busy and len(curve["x"]) < 200
    assert curve["line"]["dash"] == "dash" and curve["error_y"]["array"][0] > 0
    page.picture("slow")
    page.edit(QUEUE.replace("work = 1", "work = 0.5"))
    curve, _ = page.traces()
    assert curve["line"]["dash"] == "solid" and len(curve["x"]) == 200


def test_dispatchers_are_compared(page):
    page["approximate"].click()
    page.after(lambda: Select(page["example"]).select_by_value("dispatchers"))
    page.set("users", 2)
    page.view("dispatchers")
    _, means = page.traces()
    by_policy = dict(zip(means["y"], means["x"], strict=True))
    assert by_policy["optimal"] == pytest.approx(min(means["x"])) and means["y"][0] == "random"
    assert "Without least-work" in page["view-note"].text
    page.picture("dispatchers")


def test_a_job_is_browsed_and_downloaded(page, downloads):
    page.view("jobs")
    page["submit"].click()
    until(lambda: page.find("#jobs tr") and "done, 36 of 36" in page.find("#jobs tr")[0].text)
    Select(page.find("#jobs select")[0]).select_by_value("csv")
    page.picture("jobs")
    page.after(page.find("#jobs button")[0].click)
    page.set("work", 1.9)
    curve, unanswered = page.traces()
    assert curve["y"][0] == pytest.approx(response_time(0.1, 2))
    assert "unstable: the load at" in unanswered["text"][0]
    assert len(pd.read_csv(until(lambda: next(downloads.glob("*.csv"), None)))) >= 36


def test_it_fits_a_narrow_window_and_follows_the_keyboard(page, browser):
    metrics = {"width": 360, "height": 1500, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        page.run("element('approximate').focus()")
        ActionChains(browser).send_keys(Keys.TAB, Keys.RIGHT).perform()
        until(lambda: page.traces()[0].get("type") == "heatmap")
        page.settle()
        assert page.run("return document.documentElement.scrollWidth") <= 360
        page.picture("narrow")
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


@pytest.mark.parametrize("is_sampled", [False, True])
def test_one_file_works_without_a_server(browser, tmp_path, is_sampled):
    study = tomllib.loads(QUEUE)
    if is_sampled:
        over = {"rate": {"min": 0.1, "max": 0.4}, "work": {"min": 1, "max": 2}}
        study["sweep"] = {"sample": {"points": 64, "over": over}}
    qsweep.sweep(study, tmp_path / "a.nc")
    options = ["-o", str(tmp_path / "a.html"), "-x", "rate"]
    assert CliRunner().invoke(app, ["plot", str(tmp_path / "a.nc"), *options]).exit_code == 0
    page = Page(browser, (tmp_path / "a.html").as_uri())
    if is_sampled:
        dots = page.traces()[1]
        assert dots["marker"]["color"] == pytest.approx(
            list(map(response_time, dots["x"], dots["y"]))
        )
        assert len(dots["x"]) == 64
    else:
        page.choose(by="")
        page.set("work", 0.5)
        assert page.traces()[0]["y"][0] == pytest.approx(response_time(0.1, 0.5))
    assert page["title"].text == MARKUP and page.find(".bottleneck")
    assert not page.run("return performance.getEntriesByType('resource')")
    page.picture(f"file-{is_sampled}")
