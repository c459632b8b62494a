"""An analyst's whole job through Swagger UI, in a browser that can reach nothing but the server."""

import json
import os
import shutil

import openpyxl
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.environment import require
from tests.service.portfolios import FIELDS, HACHEMEISTER, PREMIUMS, on_sqlite


def write_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Bodily injury severity by state"])
    book.active.append([])
    book.active.append([f" {name.title()}" for name in HACHEMEISTER["data"]])
    for row in zip(*HACHEMEISTER["data"].values(), strict=True):
        book.active.append(row)
    book.save(path)


def open_operation(page, name):
    operation = page.locator(f"[id^=operations-][id$=-{name}]")
    operation.locator(".opblock-summary-control").click()
    return operation


def execute(page, operation):
    with page.expect_response(lambda response: "/v1/" in response.url) as reply:
        operation.get_by_role("button", name="Execute").click()
    expect(operation.locator(".live-responses-table tbody .response-col_status")).to_contain_text("20")
    return reply.value.json()


@on_sqlite
def test_from_a_workbook_to_a_report(shared_server, backend, tmp_path):
    chromium = os.environ.get("TEST_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "Chromium is not on the PATH (or set TEST_CHROMIUM)")
    deployment, server = shared_server(backend)
    key, faults = deployment.key(), []
    write_workbook(tmp_path / "book.xlsx")
    expect.set_options(timeout=60_000)

    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)

        def watched_page(**options):
            page = browser.new_page(**options)
            page.set_default_timeout(90_000)
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on("pageerror", lambda error: faults.append(error))
            page.on("request", lambda sent: sent.url.startswith((server.url, "data:")) or faults.append(sent.url))
            return page

        page = watched_page()
        page.goto(server.url)
        page.get_by_role("link", name="Upload, fit and quote").click()
        page.locator("button.authorize").click()
        page.locator(".auth-container input").fill(key)
        page.locator(".auth-btn-wrapper button.authorize").click()
        page.locator(".auth-btn-wrapper button.btn-done").click()

        upload = open_operation(page, "upload_dataset")
        upload.locator("input[type=file]").set_input_files(tmp_path / "book.xlsx")
        assert execute(page, upload)["rows"] == 60

        fit = open_operation(page, "fit_buhlmann_straub")
        expect(fit.locator("textarea")).to_contain_text("severity")
        fit.locator("textarea").fill(json.dumps({**FIELDS, "dataset": "latest", "name": "From the browser"}))
        assert execute(page, fit)["status"] == "succeeded"

        quotes = execute(page, open_operation(page, "quote_fit"))["quotes"]
        assert quotes[0]["premium"] == pytest.approx(PREMIUMS[0], rel=1e-6)

        page = watched_page(http_credentials={"username": "", "password": key})
        page.goto(server.url)
        page.get_by_role("link", name="Sign in").click()
        page.get_by_role("link", name="Report").click()
        expect(page.locator("body")).to_contain_text("From the browser")
        expect(page.locator("svg, img").first).to_be_visible()
        browser.close()
    assert faults == []
