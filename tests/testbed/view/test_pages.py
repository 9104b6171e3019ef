"""Both pages in headless Chromium."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from benchmarks.browser import chromium
from benchmarks.lab import free_port_pair
from testbed.operating.client import Client
from testbed.recording import Recording
from testbed.view.playback import Playback
from testbed.view.report import report
from testbed.view.server import serve
from tests.testbed.view.frames import MARKUP, SMALL, record

SETTINGS = [f"--set={override}" for override in SMALL]


@pytest.fixture(scope="module")
def browser():
    try:
        with chromium() as opened:
            yield opened
    except FileNotFoundError as error:
        (pytest.fail if "CI" in os.environ else pytest.skip)(str(error))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return record(tmp_path_factory.mktemp("view") / MARKUP, "processing.transfer=dft,mnomp", dropped=[7])


def text(browser, selector):
    return browser.execute_script("return document.querySelector(arguments[0])?.textContent ?? ''", selector)


def count(browser, selector):
    return len(browser.find_elements("css selector", selector))


def wait_for(browser, selector, pattern, seconds=60):
    return WebDriverWait(browser, seconds, 0.05).until(
        lambda _: re.search(pattern, text(browser, selector)), f"{selector} never showed {pattern}"
    )


def press(browser, name):
    """Click a tab or a user's button, once the page has it."""
    shown = lambda _: [each for each in browser.find_elements("css selector", "button") if each.text == name]  # noqa: E731
    WebDriverWait(browser, 60, 0.05).until(shown)[0].click()


def shown_panels(browser):
    cards = browser.find_elements("css selector", "[data-panel]")
    return [card.get_attribute("data-panel") for card in cards if card.is_displayed()]


def open_report(browser, path, *folders):
    path.write_text(report(folders), encoding="utf-8")
    browser.get(path.as_uri())


@contextmanager
def started(*arguments):
    """Run a command, and yield its process and the address that it prints."""
    with subprocess.Popen([sys.executable, "-m", "testbed", *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            yield psutil.Process(process.pid), re.search(r"\S*127\.0\.0\.1\S+", process.stderr.readline())[0]
        finally:
            process.terminate()
            process.communicate(timeout=30)


def kill_node(parent):
    """Stopped first, so that it dies with a frame waiting on it."""
    (node,) = (child for child in parent.children() if "testbed.nodes.node" in child.cmdline())
    node.suspend()
    time.sleep(0.5)
    node.kill()


def test_the_page_follows_a_run_and_shows_a_killed_node(browser):
    with started("run", "--watch", "--frames=1000000", *SETTINGS) as (process, url):
        browser.get(url)
        first = wait_for(browser, "#frame", r"Frame \d+ ", 200)[0]
        wait_for(browser, "#frame", rf"^(?!{first})")
        wait_for(browser, "[data-tile='Downlink delivered'] b", r"\d")
        assert text(browser, "#radios") == "simulated radios"
        assert count(browser, ".symbols") == 2
        press(browser, "System")
        wait_for(browser, "[data-panel=Nodes]", r"simulator up")

        kill_node(process)
        press(browser, "Overview")
        wait_for(browser, "[data-panel^=Dropped]", "node simulator: it died")
        press(browser, "System")
        wait_for(browser, "[data-panel=Nodes]", r"failed in frame \d+up")
    wait_for(browser, "#notice", "stale")


def test_the_page_follows_a_controller_and_shows_a_killed_node(browser, tmp_path):
    port = free_port_pair()
    client, controller = Client(f"127.0.0.1:{port}", timeout=60), f"--controller=127.0.0.1:{port}"
    control = [f"--set=control.port={port}", f"--set=control.queue={tmp_path / 'queue.db'}"]
    with started("up", *SETTINGS, *control) as (process, _), started("watch", controller, "--port=0") as (_, url):
        browser.get(url)
        wait_for(browser, "#status", "Idle")
        client.schedule(name=MARKUP, frames=10**6)
        wait_for(browser, "#status", "Live", 200)
        press(browser, "System")
        assert MARKUP in text(browser, "[data-panel^=Job]")
        press(browser, "Overview")
        kill_node(process)
        wait_for(browser, "[data-panel^=Dropped]", "node simulator")
        assert not count(browser, "#injected")


def test_a_recording_plays_and_the_page_reconnects(browser, recording):
    with started("watch", str(recording), "--port=0") as (_, url):
        browser.get(url)
        wait_for(browser, "#frame", "Frame 0 · dft")
        assert text(browser, "#title") == MARKUP
        assert re.search("dft.*mnomp", text(browser, "[data-panel^=Sum] .legend"))
        browser.find_element("id", "slider").send_keys(Keys.RIGHT)
        wait_for(browser, "#frame", "Frame 1 · mnomp")
        browser.find_element("id", "play").click()
        wait_for(browser, "#notice", f"dropped: .*{MARKUP}")
        assert not count(browser, "#injected")
    browser.find_element("id", "slider").send_keys(Keys.HOME)
    wait_for(browser, "#status", "Disconnected")
    with serve(Playback(recording).state, port=urlsplit(url).port):
        wait_for(browser, "#frame", "Frame 0")
        assert text(browser, "#status") == "Recording"


@pytest.mark.parametrize("warned", [True, False], ids=["drawn again", "scaled"])
def test_a_printed_report_keeps_its_axes(browser, recording, tmp_path, warned):
    open_report(browser, tmp_path / "report.html", recording)
    cut_off = """return [...document.querySelectorAll("svg text")].filter((text) => {
        const box = text.closest(".list"), outer = box.getBoundingClientRect(), inner = text.getBoundingClientRect();
        return inner.bottom > outer.top + box.clientHeight + 1 || inner.right > outer.left + box.clientWidth + 1;
    }).map((text) => text.textContent)"""
    try:
        browser.execute_script("removeEventListener('resize', paint)")
        browser.execute_script("dispatchEvent(new Event('beforeprint'))" * warned)
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        paper = {"width": 640, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", paper)
        assert count(browser, "svg text") > (100 if warned else 20)  # Only a warned page draws every tab.
        assert browser.execute_script(cut_off) == []
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def test_a_report_draws_from_its_file_alone(browser, recording, tmp_path):
    (path := tmp_path / "report.html").write_text(report([recording, recording]), encoding="utf-8")
    browser.get("about:blank")
    browser.get_log("browser")
    browser.get(path.as_uri())
    for tab in ("Signal", "Data", "System", "Array and beams", "User 1"):
        press(browser, tab)
    assert browser.get_log("browser") == []
    assert count(browser, "[data-panel=Array] circle") == 16
    assert count(browser, "#comparison svg") == 3
    assert MARKUP in text(browser, "h1")
    assert not count(browser, "#injected")


def test_a_report_draws_the_room_to_scale_with_a_walker_where_it_has_got_to_and_hides_nobody(browser, tmp_path):
    room = ("sim.channel.model=room", "sim.room.size=[10,5,3]", "sim.room.user_positions=[[1,4],[7,2],[7,2.05]]")
    walk = ("sim.room.speed=2", "sim.room.walkers=0", "sim.room.destinations=[[9,4]]", "sim.frame_interval=1")
    open_report(browser, tmp_path / "report.html", record(tmp_path / "r", "users.count=3", *room, *walk, frames=2))
    walls = browser.find_element("css selector", "[data-panel^=Floor] polyline[stroke-width='2']")
    (left, bottom), _, (right, top) = (map(float, at.split(",")) for at in walls.get_attribute("points").split()[:3])
    metre = (right - left) / 10
    assert bottom - top == pytest.approx(5 * metre, abs=0.2)
    users = browser.find_elements("css selector", "[data-panel^=Floor] .user")
    drawn = np.array([[float(user.get_attribute(axis)) for axis in ("cx", "cy")] for user in users])
    assert np.allclose((drawn[:2] - [left, bottom]) / [metre, -metre], [[3, 4], [7, 2]], atol=0.03)
    assert np.linalg.norm(drawn[2] - drawn[1]) >= 2 * float(users[1].get_attribute("r"))


def test_only_the_panels_that_suit_a_run_are_shown(browser, recording, tmp_path):
    adaptive = ("downlink.modulation=adaptive", "sim.snr_db=40")
    uncalibrated = record(tmp_path / "adaptive", *adaptive, "sim.chains.random_phase=true", frames=1)
    shown = {}
    for folder in (recording, uncalibrated):
        open_report(browser, tmp_path / "page.html", folder)
        shown[folder] = set(shown_panels(browser))
        for tab in ("Array and beams", "Data"):
            press(browser, tab)
            shown[folder] |= set(shown_panels(browser))
    assert shown[recording] - shown[uncalibrated] == {"Power from each direction, dB", "Beam being sent, dB"}
    assert shown[uncalibrated] - shown[recording] == {"Bits a symbol, as granted", "HARQ", "Feedback"}
    assert not {"Floor plan, m", "Packets"} & shown[recording]


def test_the_page_opens_on_all_the_users_and_lets_one_be_chosen(browser, recording, tmp_path):
    open_report(browser, tmp_path / "page.html", recording)
    assert re.findall(r"User \d", text(browser, "[data-panel=Users]")) == ["User 0", "User 1"]
    press(browser, "User 1")
    assert text(browser, "[data-panel='Downlink symbols'] svg") == "User 1, 16-QAM"
    press(browser, "Signal")
    Select(browser.find_element("css selector", "select")).select_by_visible_text("User 0")
    assert text(browser, "[data-panel^=Power] .legend").startswith("User 0")


def test_both_pages_show_the_closed_loop(browser, tmp_path):
    folder = record(tmp_path / "run", "frame.schedule=BGLPUNGCRD", "sim.burst_interval=0.002", frames=1)
    (metrics,) = Recording(folder).metrics()
    measured, predicted = 10 * np.log10([metrics.downlink[0].sinr, metrics.downlink[0].predicted_sinr])
    (path := tmp_path / "report.html").write_text(report([folder]), encoding="utf-8")
    with serve(Playback(folder).state) as url:
        for page in (path.as_uri(), url):
            browser.get(page)
            wait_for(browser, "[data-panel=Users]", re.escape(f"User 0{measured:.1f}{predicted:.1f}16-QAM, 0.50"))
            press(browser, "System")
            slots = browser.find_elements("css selector", ".burst b")
            colours = {slot.text: slot.value_of_css_property("background-color") for slot in slots}
            assert colours.pop("R") not in colours.values()
            press(browser, "Data")
            assert f"{metrics.feedback_bits:,}" in text(browser, "[data-panel=Feedback]")
            assert re.search(r"Gap\D*6(\.0)? ms", text(browser, "main"))  # Three bursts later: C, R and D.
