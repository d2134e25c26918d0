"""The real monitor in real Chromium."""

import math
import re
import zlib

import pytest
from playwright.sync_api import expect
from service.harness import free_address, wait_until
from web import stand_ins as sent
from web.stand_ins import MARKUP, pixels

from robot_runtime.telemetry.keys import create_key

pytestmark = pytest.mark.long

expect.set_options(timeout=60_000)


def view(page):
    """Landmarks, the x and y in the middle, and pixels to the metre."""
    label = page.locator(".map > canvas").first.get_attribute("aria-label") or ""
    return [float(each) for each in re.findall(r"-?[\d.]+", label)]


def click(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()


def test_a_late_page_shows_all_that_was_heard_and_can_be_moved_about(robots, monitor, visit):
    robot = robots()
    watching = monitor(robot.address)
    robot.joined().send("map", sent.landmarks())
    robot.send("grid", sent.grid())
    robot.drive()
    robot.send("event", {"kind": "loop_closure", "jump": [0.3, 0.4, 0.0], "turn": 0.0})
    robot.repeated |= {"sightings": sent.sightings(), "preview": sent.preview()}
    assert "preview" not in robot.subscribed

    page = visit(watching.url)
    for text in ("tracking", "omni 29.5 Hz", "1.25 ms", "12.3 GB free", "0.50 m", "3 rejected"):
        expect(page.locator("aside")).to_contain_text(text)
    for colour in ("landmark", "ellipse", "estimate", "reckoning", "occupied", "loop", "matched"):
        wait_until(lambda colour=colour: pixels(page, colour) > 12)
    for ink in ("#2bf59b", "#ffd83d", "#ff4757", "#5a5a5a"):
        wait_until(lambda ink=ink: pixels(page, ink, ".picture") > 500)
    click(page, "dead reckoning")
    wait_until(lambda: pixels(page, "reckoning") == 0)

    page.mouse.move(400, 400)
    page.mouse.wheel(0, -300)
    expect(page.get_by_role("button", name="Fit")).to_have_attribute("aria-pressed", "false")
    _, x, y, scale = view(page)
    page.mouse.down()
    page.mouse.move(500, 450)
    page.mouse.up()
    moved = [40, x - 100 / scale, y + 50 / scale, scale]
    wait_until(lambda: view(page) == pytest.approx(moved, abs=0.02))
    click(page, "+")
    wait_until(lambda: view(page)[3] == pytest.approx(1.5 * scale, abs=0.2))
    click(page, "Follow")
    robot.repeated["pose"] = sent.pose(6.0, -2.0)
    robot.send("changes", {**sent.landmarks(2), "removed": [7, 8, 9]})
    wait_until(lambda: view(page)[:3] == [37, 6, -2])

    page.close()
    wait_until(lambda: not robot.subscribed & {"preview", "sightings", "changes"})


def test_stale_data_is_marked_and_everything_reconnects(robots, monitor, visit, tmp_path_factory):
    address = f"ipc://@{tmp_path_factory.mktemp('robot').as_posix()[-60:]}"
    watching = monitor(address)
    page = visit(watching.url)
    alarm = page.get_by_role("alert")
    expect(alarm).to_contain_text("that the daemon is running there")
    watching.says("Cannot reach", "telemetry.bind")

    robot = robots(address=address)
    robot.joined().drive()
    expect(alarm).to_be_hidden()
    del robot.repeated["pose"]
    expect(alarm).to_contain_text("STALE: no pose for")
    robot.close()
    expect(alarm).to_contain_text("STALE: no data for")
    expect(page.locator(".map > canvas")).to_have_css("filter", "grayscale(1)")
    expect(page.locator(".card.stale:visible")).to_have_count(4)
    assert page.title().startswith("STALE")

    robots(address=address).repeated["pose"] = sent.pose(1.5)
    expect(page.locator(".events")).to_contain_text("restart")
    expect(alarm).to_be_hidden()
    watching.close()
    assert watching.process.returncode == 0
    expect(alarm).to_contain_text("the monitor does not answer")
    monitor(address, port=watching.port)
    expect(alarm).to_be_hidden()
    expect(page.locator(".card.stale:visible")).to_have_count(0)


def test_several_robots_with_keys_and_in_3d_on_a_tablet(robots, monitor, visit, tmp_path):
    _, theirs = create_key(tmp_path / "operator.key"), create_key(tmp_path / "robot.key")
    plain, locked, other = robots(), robots(secret=theirs.secret), robots(secret=theirs.secret)
    watching = monitor(
        f"atrv={plain.address}", f"packbot={locked.address}", f"pioneer={other.address}",
        "--key", tmp_path / "operator.key",
        *(f"--server-key={key}" for key in ("none", theirs.public, "none")),
    )  # fmt: skip
    for robot, height in ((plain, 0.0), (locked, 2.5)):
        robot.joined().send("map", sent.landmarks(300, height))
        robot.drive()
    page = visit(watching.url, viewport={"width": 768, "height": 1024}, has_touch=True)
    expect(page.locator("nav .badge")).to_have_text(["tracking", "tracking", "unreachable"])
    expect(page.get_by_role("alert")).to_contain_text("give --key and --server-key")
    for tilt, pressed in zip(page.get_by_text("3D").all(), ["false", "true", "false"], strict=True):
        expect(tilt).to_have_attribute("aria-pressed", pressed)
    wait_until(lambda: "preview" in plain.subscribed and "sightings" in locked.subscribed)
    assert "preview" not in locked.subscribed

    page.locator("nav").get_by_text("packbot").tap()
    expect(page.locator(".map:visible")).to_have_count(1)
    wait_until(lambda: "preview" in locked.subscribed and "preview" not in plain.subscribed)
    wait_until(lambda: pixels(page, "height-4", ".map:visible > canvas") > 30)
    assert page.evaluate("document.documentElement.scrollWidth") <= 768
    assert min(each.bounding_box()["height"] for each in page.locator("button:visible").all()) >= 38

    page.locator("nav").get_by_text("atrv").tap()
    expect(page.locator(".map:visible")).to_contain_text("atrv")
    click(page, "−")
    expect(page.get_by_role("button", name="Fit")).to_have_attribute("aria-pressed", "false")
    scale, touch = view(page)[3], page.context.new_cdp_session(page)
    for kind, apart in (("touchStart", 50), ("touchMove", 100)):
        fingers = [{"x": 380 + sign * apart, "y": 350} for sign in (-1, 1)]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    wait_until(lambda: view(page)[3] == pytest.approx(2 * scale, rel=0.02))


def test_a_robots_text_stays_text_and_its_rubbish_stops_nothing(robots, monitor, visit):
    robot = robots()
    watching = monitor(f"{MARKUP.replace('=', '')}={robot.address}", free_address())
    page = visit(watching.url)
    bomb = {"column": 0, "row": 0, "cells": zlib.compress(bytes(20_000_000))}
    vast = sent.landmarks(3)
    vast["landmarks"][0]["position"][0], vast["landmarks"][1]["position"][0] = math.nan, 9e11
    vast["landmarks"][2]["covariance"] = [-9e11, 9e11, 0] * 3
    robot.joined().drive()
    for topic, body in (
        ("map", vast),
        ("pose", sent.pose(9e11, covariance=[9e11] * 36, state="constructor")),
        ("event", {"kind": "__proto__"}),
        ("event", {"kind": MARKUP}),
        ("preview", {**sent.preview(), "jpeg": sent.JPEG[:200], "size": [1, 9e11]}),
        ("pose", b"\xc1"),
        ("pose", sent.pose(math.inf)),
        ("map", {"landmarks": MARKUP}),
        ("grid", {**sent.grid(), "tiles": [bomb]}),
    ):
        wait_until(lambda topic=topic: topic in robot.subscribed)
        robot.send(topic, body)
    devices = {MARKUP: {"state": MARKUP, "rates": {MARKUP: MARKUP}}}
    texts = {"problems": [MARKUP, 7], "rejected": {MARKUP: 1}, "recording": {"run": MARKUP}}
    robot.repeated["health"] = sent.health(state=MARKUP, pipeline=MARKUP, devices=devices, **texts)
    expect(page.locator(".notice")).to_contain_text([MARKUP, "?", "4 messages could not be read"])
    expect(page.locator(".events")).to_contain_text(MARKUP)
    robot.repeated["pose"] = sent.pose(2.75)
    expect(page.locator("aside")).to_contain_text("2.75")
    wait_until(lambda: view(page)[:1] == [2])
    assert page.locator("img, b").count() == 0


def test_the_demo_opens_its_page_and_shows_the_real_daemon(monitor, visit, tmp_path):
    opener = tmp_path / "open"
    opener.write_text(f'#!/bin/sh\necho "$1" > {tmp_path}/opened\n')
    opener.chmod(0o755)
    demo = monitor(command="demo", environment={"BROWSER": str(opener)})
    page = visit(demo.url)
    expect(page.locator("nav")).to_contain_text("tracking", timeout=600_000)
    expect(page.locator(".caption")).to_contain_text(re.compile(r"omni-lines · \d\d+ landmarks"))
    wait_until(lambda: pixels(page, "#2bf59b", ".picture") > 500 and pixels(page, "matched") > 30)
    assert (tmp_path / "opened").read_text().strip() == demo.url
