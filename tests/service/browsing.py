"""Drive the page in headless Chromium. Set QSWEEP_SCREENSHOTS to a folder to keep its pictures."""

import os
import shutil

from selenium import webdriver
from selenium.webdriver.support.select import Select

from studies import until


def chromium(downloads):
    """None if it is not installed."""
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        return None
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1400,1050"):
        options.add_argument(f"--{flag}")
    # Chromium's own services then find no host to call.
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    for flag in ("no-proxy-server", "disable-background-networking", "disable-component-update"):
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    def __init__(self, browser, url):
        self.browser, self.run = browser, browser.execute_script
        browser.get("about:blank")
        browser.get(url)
        until(lambda: self.run("return info") or self["message"].text)
        self.settle()

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def find(self, selector):
        return self.browser.find_elements("css selector", selector)

    def settle(self):
        until(lambda: not self.find(".busy"), 240)

    def after(self, action, signal="describedState && JSON.stringify([soundStudy, state.result])"):
        """For an action whose effect comes later."""
        before = self.run(f"return {signal}")
        action()
        until(lambda: self.run(f"return {signal}") != before)
        self.settle()

    def choose(self, **menus):
        for name, value in menus.items():
            Select(self[name]).select_by_value(value)
            self.settle()

    def view(self, name):
        self.find(f"#tabs label:has([value={name}])")[0].click()
        self.settle()

    def type(self, name, text):
        script = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))"
        self.run(script, self[name], text)

    def edit(self, text):
        self.after(lambda: self.type("study", text))

    def aim(self, **goals):
        def type_all():
            for key in ("minimize", "maximize", "subject_to"):
                self.type(key, goals.get(key, ""))

        self.after(type_all, "JSON.stringify(state.goals)")

    def set(self, name, value):
        (box,) = self.find(f"[aria-label='{name}, as a number']")
        script = (
            "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('change'))"
        )
        self.run(script, box, value)
        self.settle()

    def traces(self, plot="plot"):
        return self.run("return JSON.parse(JSON.stringify(arguments[0].data))", self[plot])

    def numbers(self):
        script = "return [...arguments[0].querySelectorAll('tbody tr')].map("
        script += "(row) => [...row.cells].map((cell) => cell.textContent))"
        return {(metric, of): rest for metric, of, *rest in self.run(script, self["numbers"])}

    def picture(self, name):
        if folder := os.environ.get("QSWEEP_SCREENSHOTS"):
            self.browser.save_screenshot(f"{folder}/{name}.png")
