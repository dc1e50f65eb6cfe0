"""Drive the page in headless Chromium. Set QSWEEP_SCREENSHOTS to a folder to keep its pictures."""

import os

from selenium.webdriver.support.select import Select

from studies import until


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
