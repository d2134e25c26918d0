import contextlib

import pytest
from chromium import chromium, chromium_path
from support import missing
from web.stand_ins import Monitor, StandIn


@pytest.fixture(scope="module")
def browser():
    if not chromium_path():
        missing("install Debian's chromium")
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """Opens pages. None may raise, break its policy, open a dialog or ask another site."""
    faults, contexts = [], []

    def open_page(url, **options):
        contexts.append(browser.new_context(**options))
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
        page.on("request", lambda asked: asked.url.startswith(url) or faults.append(asked.url))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults


@pytest.fixture
def robots():
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(contextlib.closing(StandIn(**options)))


@pytest.fixture
def monitor():
    with contextlib.ExitStack() as stack:
        yield lambda *words, **options: stack.enter_context(
            contextlib.closing(Monitor(*words, **options))
        )
