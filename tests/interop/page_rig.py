"""Windows of Chromium, and the steps that the web page's tests share."""

from typing import Any
from urllib.parse import urlsplit

from playwright.sync_api import Browser, BrowserContext, Locator, Page, expect

from rig import HOST, TIMEOUT

USERS = """
[[user]]
name = "ann"
password = "sésame"
role = "operator"
[[user]]
name = "bob"
password = "looking"
role = "viewer"
"""

# A browser tells the page of a new address some time after the click. That time is made long here, so that a test which
# does not wait for the new view fails always, and not only on a busy machine.
LATE_VIEW_CHANGE = """addEventListener("hashchange", (event) => {
    if (!event.isTrusted) return;
    event.stopImmediatePropagation();
    setTimeout(() => dispatchEvent(new Event("hashchange")), 300);
});"""

expect.set_options(timeout=TIMEOUT * 1000)


class Windows:
    """Opens pages, and notes each script error, breach of the content policy, or request to elsewhere."""

    def __init__(self, browser: Browser) -> None:
        self.browser = browser
        self.faults: list[str] = []
        self._contexts: list[BrowserContext] = []

    def open(self, width: int = 1280, height: int = 900, **options: Any) -> Page:
        """A page in a profile of its own. `page.context.new_page()` gives it another window."""
        context = self.browser.new_context(viewport={"width": width, "height": height}, **options)
        context.set_default_timeout(TIMEOUT * 1000)
        context.on("weberror", lambda event: self._note(event.error.stack or event.error.message))
        context.on("console", lambda line: self._note("" if "Failed to load resource" in line.text else line.text))
        context.on("request", lambda request: self._note("" if urlsplit(request.url).hostname == HOST else request.url))
        context.add_init_script(LATE_VIEW_CHANGE)
        self._contexts.append(context)
        return context.new_page()

    def _note(self, fault: str) -> None:
        if fault:
            self.faults.append(fault)

    def close(self) -> None:
        for context in self._contexts:
            context.close()


def sfa(name: str, address: str, keys: str = "") -> str:
    return f'[[encoder]]\nname = "{name}"\nmodel = "lika-sfa-5000"\naddress = "{address}"\ntimeout = "5s"\n{keys}\n'


def button(within: Page | Locator, name: str) -> Locator:
    return within.get_by_role("button", name=name, exact=True)


def card(page: Page, name: str) -> Locator:
    return page.locator(f'.card[data-name="{name}"]')


def open_tab(page: Page, name: str) -> None:
    """Returns once the new view is shown, so that no later check can pass on the old one."""
    link = page.get_by_role("link", name=name)
    link.click()
    expect(link).to_have_attribute("aria-current", "page")


def log_in(page: Page, user: str, password: str) -> None:
    page.locator("#account").click()
    page.get_by_label("User name").fill(user)
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")
    # Until the dialog closes or shows a refusal, the page behind it takes no input.
    expect(page.locator("dialog:has([type=password]):not(:has([role=alert] *))")).to_have_count(0)


def validation_message(page: Page, label: str) -> str:
    return str(page.get_by_label(label).evaluate("input => input.validationMessage"))


def box(element: Locator) -> Any:
    found = element.bounding_box()
    assert found, "the element is not visible"
    return found


def is_cut_off(elements: Locator) -> bool:
    """Whether any of the elements hides some of its text, or reaches beyond the window's sides."""
    check = """all => all.some(e => e.scrollWidth > e.clientWidth + 1 || e.scrollHeight > e.clientHeight + 1
        || e.getBoundingClientRect().right > document.documentElement.clientWidth)"""
    return bool(elements.evaluate_all(check))


def swipe(page: Page, *points: tuple[float, float]) -> None:
    """One finger, along the points."""
    session = page.context.new_cdp_session(page)
    for index, (x, y) in enumerate(points):
        kind = "touchMove" if index else "touchStart"
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
