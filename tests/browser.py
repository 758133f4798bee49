"""Drives the detector's pages in Chromium, and prints what they showed as JSON."""

import argparse
import json
import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright


def run_test(page, url, comment):
    page.goto(url)
    page.fill("#words", comment)
    page.click("#send")
    page.wait_for_selector("#sent:not(:empty)")
    return {"headline": page.inner_text("#headline"), "sent": page.inner_text("#sent")}


def read_reports(page, url, token):
    page.goto(url + "/reports")
    page.fill("#token", "wrong")
    page.keyboard.press("Enter")
    refusal = page.wait_for_selector("#problem:not(:empty)").inner_text()
    page.fill("#token", token)
    page.keyboard.press("Enter")
    page.wait_for_selector(".report")
    counts = [page.locator(".report").count()]
    page.click("#more")
    page.wait_for_selector("#more", state="hidden")
    counts.append(page.locator(".report").count())
    page.click("summary:has(.bad)")
    with page.expect_download() as saving:
        page.click("text=server.pcap")
    return {
        "refusal": refusal,
        "figures": page.locator("#summary dd").all_inner_texts(),
        "counts": counts,
        "details": page.inner_text(".report .card"),
        "images": page.locator("main img").count(),
        "pcap": Path(saving.value.path()).read_bytes().hex(),
    }


def main():
    parser = argparse.ArgumentParser()
    for name in ("url", "page", "text"):
        parser.add_argument(name)
    parser.add_argument("--proxy")
    given = parser.parse_args()
    # No name but the server's resolves or goes to the proxy, so nothing leaves the machine.
    rules = "MAP *.ipv6.localhost [::1], MAP *localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    flags = [f"--host-resolver-rules={rules}", "--ignore-certificate-errors"]
    if given.proxy:
        flags += [f"--proxy-server={given.proxy}", "--proxy-bypass-list=*;<-loopback>"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=flags
        )
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on(
            "console",
            lambda line: (
                "Content Security Policy" in line.text and errors.append(line.text)
            ),
        )
        shown = {"test": run_test, "reports": read_reports}[given.page](
            page, given.url, given.text
        )
        print(json.dumps({**shown, "errors": errors}))


main()
