"""What an open view costs a run: the same frames with no view, and with Chromium drawing it on this machine."""

import argparse
import time
from pathlib import Path
from statistics import median, quantiles

from selenium.webdriver.support.wait import WebDriverWait
from threadpoolctl import threadpool_limits

import testbed
from benchmarks.browser import chromium
from testbed.config import load_config
from testbed.nodes import local_fleet
from testbed.runs.experiment import Experiment
from testbed.view.live import live_view

_FRAMES, _ROUNDS = 15, 31
_PICTURED_FRAMES = 300
_PICTURE = Path(__file__).parents[1] / "docs/figures/live-view.png"


def measure() -> str:
    """The median loss over rounds. The two take turns to go first, so that a drift in speed favours neither."""
    try:
        browser = chromium()
    except FileNotFoundError as error:
        raise SystemExit(str(error)) from None
    config = load_config("paper")
    with browser, threadpool_limits(1), local_fleet(config) as fleet, live_view(config, _FRAMES) as view:
        experiment = Experiment(config, fleet)

        def seconds(watched: bool) -> float:
            browser.get(view.url if watched else "about:blank")
            view.add(experiment.run_frame(0))  # Untimed, while the page loads.
            start = time.perf_counter()
            for number in range(1, _FRAMES + 1):
                result = experiment.run_frame(number)
                if watched:
                    view.add(result)
            return time.perf_counter() - start

        seconds(True)
        rounds = [{watched: seconds(watched) for watched in (turn % 2 == 0, turn % 2 == 1)} for turn in range(_ROUNDS)]
    losses = [1 - taken[False] / taken[True] for taken in rounds]
    low, loss, high = quantiles(losses)
    baseline = f"{_FRAMES / median(taken[False] for taken in rounds):.1f} frames/s with no view"
    return f"Against {baseline}, {loss:.1%} of the frame rate is lost (quartiles {low:.1%} and {high:.1%})"


def picture() -> str:
    """Draw the manual's picture of the view, from a run of `live`. Its rates are this host's, so keep that quiet."""
    config = load_config("live")
    with chromium() as browser, live_view(config, _PICTURED_FRAMES) as view:
        screen = {"width": 1366, "height": 684, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.execute_cdp_cmd("Emulation.setScrollbarsHidden", {"hidden": True})
        testbed.run(config, _PICTURED_FRAMES, on_frame=view.add)
        browser.get(view.url)
        WebDriverWait(browser, 30).until(lambda _: browser.find_elements("css selector", ".symbols"))
        browser.save_screenshot(_PICTURE)
    return f"Wrote {_PICTURE}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", action="store_true", help="draw the manual's picture instead")
    print(picture() if parser.parse_args().picture else measure())
