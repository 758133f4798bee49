"""Drives the console's pages in Chromium, and prints what they showed as JSON."""

import argparse
import json
import shutil
from pathlib import Path

from playwright.sync_api import expect, sync_playwright


def setup(page, address):
    page.goto(f"http://proxy.test:{address.split(':')[1]}/fps/")
    with page.expect_download() as saving:
        page.click("text=Download the certificate >> nth=0")
    saving.value.save_as("downloaded.crt")
    page.locator(".qr").screenshot(path="qr.png")
    page.click("#again")
    page.wait_for_selector("#verdict:is(.good, .unsure)")
    return {"headline": page.inner_text("#headline")}


def choose(page, text):
    page.fill("#filter", text)
    expect(page.locator(".row")).to_contain_text([text])
    expect(page.locator(".row")).to_have_count(1)
    page.click(".row")
    expect(page.locator("#flow .title")).to_contain_text(text)
    return page.inner_text("#flow")


def dashboard(page, address):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(f"http://{address}/fps/dashboard")
    shown, images = {}, []
    for name in ("json", "gif", "svg", "page", "long", "hostile"):
        shown[name] = choose(page, f"/{name}")
        for image in page.locator("main img, main iframe, main script").all():
            images.append(image.evaluate("i => i.decode().then(() => i.naturalWidth)"))
    page.click("text=Copy as curl")
    page.wait_for_selector("text=Copied")
    shown["copied"] = page.evaluate("navigator.clipboard.readText()")
    with page.expect_download() as saving:
        page.click("#har")
    har = json.loads(Path(saving.value.path()).read_text())

    page.fill("#filter", "")
    expect(page.locator(".row")).to_have_count(9)
    page.press("#list", "ArrowDown")
    expect(page.locator("#flow .title")).not_to_contain_text("hostile")
    shown["next"] = page.inner_text("#flow .title")
    page.press("#list", "Escape")
    expect(page.locator("#flow")).to_be_hidden()

    page.press("#blocked button", "Enter")
    return {
        **shown,
        "images": images,
        "exported": len(har["log"]["entries"]),
        "why": page.wait_for_selector("#answer:not(:empty)").inner_text(),
        "error": page.wait_for_selector("#error-list .event").inner_text(),
        "rules": page.inner_text("#rules"),
    }


def crowd(page, address):
    page.goto(f"http://{address}/fps/dashboard")
    page.wait_for_selector(".row")
    page.press("#list", "End")
    last = page.wait_for_selector("#flow .title").inner_text()
    rows = page.locator(".row").count()
    choose(page, "/0/")
    return {"rows": rows, "last": last, "found": page.inner_text("#flow .title")}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("page")
    parser.add_argument("address")
    parser.add_argument("--proxied", action="store_true")
    given = parser.parse_args()
    # No other name resolves or goes to the proxy, so nothing leaves the machine.
    rules = "MAP proxy.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    script = (
        "function FindProxyForURL(_, host) "
        f"{{ return host == 'overt.test' ? 'PROXY {given.address}' : 'DIRECT' }}"
    )
    pac = "data:application/x-ns-proxy-autoconfig," + script.replace(" ", "%20")
    flags = [f"--host-resolver-rules={rules}"]
    flags += [f"--proxy-pac-url={pac.replace('?', '%3F')}"] * given.proxied
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=flags
        )
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("dialog", lambda dialog: (errors.append("it ran"), dialog.dismiss()))
        page.on(
            "console",
            lambda line: "Security Policy" in line.text and errors.append(line.text),
        )
        visit = {"setup": setup, "dashboard": dashboard, "crowd": crowd}[given.page]
        print(json.dumps({**visit(page, given.address), "errors": errors}))


main()
