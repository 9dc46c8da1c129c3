"""Drives the console in Chromium: console.py HOST:PORT API_KEY. Run by tests/it/console.rs."""

import json
import os
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

HOST, KEY = sys.argv[1:]
MARKUP = "<img src=x onerror=alert(1)></pre><script>alert(2)</script>"
BIG = 12345678901234567890123
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]

expect.set_options(timeout=60_000)

with sync_playwright() as playwright:
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "put chromium on PATH, or name it in CHROMIUM"
    page = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page()
    problems = []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("request", lambda it: it.url.startswith(f"http://{HOST}/_isogloss") or problems.append(it.url))
    page.on("console", lambda it: "Content Security Policy" in it.text and problems.append(it.text))

    page.goto(f"http://{HOST}/_isogloss")
    for key in ["wrong", KEY]:
        expect(page.locator("#console")).to_be_hidden()
        page.get_by_label("API key").fill(key)
        page.get_by_role("button", name="Open").click()
        if key == "wrong":
            expect(page.get_by_role("alert")).to_have_text("The API key is wrong")
    expect(page.locator("#status")).to_have_text("Ready")

    # Each example is valid, and shows in at least two dialects.
    for preset in page.locator("#presets button").all():
        preset.click()
        topic = json.loads(page.locator("#event").input_value())["topic"]
        expect(page.locator("#frames [data-dialect=cozy]")).to_contain_text(topic)
        assert page.locator("#frames article").count() >= 2

    # The charts follow the gateway.
    cozy = page.locator("#dialects [data-dialect=cozy]")
    page.get_by_role("button", name="Connections").click()
    expect(cozy.locator(".reading")).to_have_text("1connections")
    expect(cozy.get_by_role("img")).to_have_attribute("aria-label", "Peak: 1 connections")

    def publish(event):
        page.locator("#event").fill(json.dumps(event))
        page.get_by_role("button", name="Publish").click()

    publish({"topic": 7})
    expect(page.locator("#outcome")).to_contain_text("field `topic`")

    publish({"tenant": MARKUP, "topic": MARKUP, "data": {MARKUP: MARKUP}})
    expect(page.locator("#topics td").first).to_have_text(MARKUP)
    for dialect in ["cozy", "freesdn"]:
        expect(page.locator(f"#frames [data-dialect={dialect}]")).to_contain_text(f'"{MARKUP}": "{MARKUP}"')
    expect(page.locator("#refusals")).to_contain_text("No client has been refused")
    page.request.post(f"http://{HOST}/realtime/t/1")
    page.request.post(f"http://{HOST}/api/login", headers={"origin": MARKUP})
    expect(page.locator("#refusals tr", has_text="missing")).to_contain_text("Cozy")
    expect(page.locator("#refusals tr", has_text="Mosaic")).to_contain_text(MARKUP)
    assert page.locator("main img, main script").count() == 0

    publish({"topic": "torrent", "op": "update", "id": "unknown", "data": {}})
    expect(page.locator("#skips tr", has_text="Synapse")).to_contain_text("the id is missing, unknown")
    expect(page.locator("#outcome")).to_contain_text("No connection subscribes to it")

    publish({"tenant": HOST, "topic": "io.test.things", "data": {"n": BIG}})
    expect(page.locator("#frames [data-dialect=cozy]")).to_contain_text(str(BIG))
    expect(page.locator("#outcome")).to_contain_text("Connections reached: Cozy 1.")

    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380

    # The key lasts through a reload, until the console is locked.
    page.reload()
    page.get_by_role("button", name="Lock").click()
    page.reload()
    expect(page.get_by_label("API key")).to_be_visible()
    assert not problems, problems
