"""Has two users talk in the example chat, and cuts one of them off.

Usage: chat.py HOST:PORT EXAMPLE_DIRECTORY TOKEN_OF_ANN TOKEN_OF_BOB
"""

import sys

from playwright.sync_api import expect

from browser import open_browser

HOST, EXAMPLE, *TOKENS = sys.argv[1:]
expect.set_options(timeout=60_000)


def enter(browser, token):
    page = browser.new_page()
    page.route("**/centrifuge.js", lambda route: route.fulfill(path="node_modules/centrifuge/dist/centrifuge.js"))
    page.goto(f"file://{EXAMPLE}/index.html?gateway={HOST}#{token}")
    expect(page.locator("#state")).to_have_text("connected")
    return page


def say(page, text):
    page.fill("input", text)
    page.press("input", "Enter")
    expect(page.locator("#log li").last).to_contain_text(text)


with open_browser() as browser:
    ann = enter(browser, TOKENS[0])
    say(ann, "before")
    bob = enter(browser, TOKENS[1])
    for page in (ann, bob):
        expect(page.locator("#present")).to_have_text("<b>bob, ann")

    bob.evaluate("client.disconnect()")
    expect(ann.locator("#present")).to_have_text("ann")
    say(ann, "<i>while you were away")
    bob.evaluate("client.connect()")
    expect(bob.locator("#state")).to_have_text("connected")
    say(bob, "back")
    for page in (ann, bob):
        expect(page.locator("#log li")).to_have_text(["ann: before", "ann: <i>while you were away", "<b>bob: back"])

print("passed")
