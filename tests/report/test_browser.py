"""The page in a real browser."""

import sys

import numpy as np
import pandas as pd
import pytest

import polyopt as po
from tests.report import browser
from tests.report.conftest import NAMES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not browser.PROGRAM or sys.platform == "win32", reason="there is no chromium on PATH"),
]
# Where a point of the first panel's second run lies in the window.
PLACE = """(() => {
    const path = document.querySelectorAll(".panel path.points")[1];
    const [x, y] = path.getAttribute("d").split("M")[3].split(/[ h]/).map(Number);
    const point = new DOMPoint(x, y).matrixTransform(path.getScreenCTM());
    return [point.x, point.y];
})()"""
TEXTS = "[...document.querySelector('.panel').querySelectorAll('text')].map(node => node.textContent)"


@pytest.fixture(scope="module")
def chromium():
    with browser.browser() as opened:
        yield opened


def show(chromium, folder, *items):
    report = po.Report(folder)
    report.add("Section", *items)
    chromium.open(path := report.write())
    assert chromium.seen("Runtime.exceptionThrown", "Log.entryAdded", "Page.javascriptDialogOpening") == []
    assert [event["request"]["url"] for event in chromium.seen("Network.requestWillBeSent")] == [path.as_uri()]
    assert "could not be drawn" not in chromium.value("document.body.innerText")
    assert not chromium.value("[...document.querySelectorAll('.panel')].some(node => /NaN|null/.test(node.innerHTML))")
    chromium.value("document.querySelector('.panel').scrollIntoView({block: 'center'})")
    return path


def click(chromium, x, y, clicks=1):
    for kind in ("Pressed", "Released"):
        chromium.mouse(kind, x, y, clicks)


def test_hover_zoom_and_legend(chromium, tmp_path, named_fit):
    show(chromium, tmp_path, named_fit)
    assert chromium.value("[...document.querySelector('.legend').children].map(node => node.textContent)") == NAMES
    assert chromium.value("document.images.length") == 0
    outlier = f"experiment: {NAMES[1]}\nname: A\nt: 2\nA [$_/kg $]: {2 * np.exp(-2.4) + 0.25:.3f}"
    whole, (x, y) = chromium.value(TEXTS), chromium.value(PLACE)
    chromium.mouse("Moved", x + 2, y)
    assert chromium.value("document.querySelector('.tip').innerText") == outlier

    for kind, shift in (("Pressed", -15), ("Moved", 15), ("Released", 15)):
        chromium.mouse(kind, x + shift, y + shift)
    ticks = [float(text) for text in chromium.value(TEXTS) if text[:1].isdigit()]
    assert {round(tick / 2) for tick in ticks} == {0, 1}  # A near 0.43, and t near 2
    assert "2.00" in chromium.value(TEXTS)
    assert min(ticks) > 0.2
    x, y = chromium.value(PLACE)
    chromium.mouse("Moved", x, y)
    assert chromium.value("document.querySelector('.tip').innerText") == outlier
    click(chromium, x, y, clicks=2)
    assert chromium.value(TEXTS) == whole

    box = chromium.value("document.querySelector('.legend button').getBoundingClientRect().toJSON()")
    click(chromium, box["x"] + 5, box["y"] + 5)
    assert chromium.value("document.querySelector('.panel').querySelectorAll('path.points').length") == 2


def test_every_other_kind_of_figure_draws(chromium, tmp_path, named_fit):
    model = po.models.transfer_function(1, lag=1)
    loop = po.closed_loop(model, po.PID("y", "u", 3, setpoint=1, recipe=0), np.arange(6.0) / 5, sigma={"y": 0.01})
    table = pd.DataFrame({"y": loop.known["y"], "u": loop.inputs["u"]}).ffill()
    track = po.track(model, table, po.EnKF(20), prior={"gain": (1, 0.2)}, sigma={"y": 0.05}, ensemble_at=[1.0])
    recipe = po.optimize(model, {"u": po.Control(0, 0, 1, stages=2)}, maximize="y", constraints={"y": (None, 0.5)})
    analyses = po.profile_likelihood(named_fit, ["k1"]), po.bootstrap(named_fit, 3), po.identifiability(named_fit)
    show(chromium, tmp_path, loop, track, recipe, *analyses)
    counts = chromium.value(
        "[...document.querySelectorAll('figure')].map(own => own.querySelectorAll('.panel').length)"
    )
    assert len(counts) == 8
    assert all(counts)
