"""Drawing on the report's first frame, in a real browser."""

import shlex

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from benchmarks.track_scenes import HEIGHT, WIDTH, Scene
from shm_fusion import InputError, track
from shm_fusion.cli.main import application


def test_what_is_drawn_on_a_run_that_found_nothing_runs_as_command_and_rig(
    browser, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    scene = Scene(frames=12)
    video = scene.film(tmp_path / "it's $a <clip>.mp4")
    with pytest.raises(InputError, match=r"No ring target.*report\.html"):
        track(video, method="klt", settings={"camera.pattern": "ring"}, output="look")
    page, faults = browser.new_page(viewport={"width": 1100, "height": 1300}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
    page.goto((tmp_path / "look/report.html").as_uri())

    def drag(tool, start, end):
        page.get_by_label(tool, exact=True).check()
        frame = page.locator("#picker image").evaluate(
            "image => image.getBoundingClientRect().toJSON()"
        )
        for x, y, press in ((*start, page.mouse.down), (*end, page.mouse.up)):
            page.mouse.move(
                frame["x"] + x * frame["width"] / WIDTH, frame["y"] + y * frame["height"] / HEIGHT
            )
            press()
        return frame

    whole = drag("Fixed region", (14, 10), (54, 46))
    drag("Known length", (20.5, 150.5), (220.5, 150.5))
    page.get_by_label("Length, m").fill("0.4")
    page.get_by_role("button", name="Zoom in").click()
    zoomed = drag("Pan", (128, 88), (120, 88))
    assert zoomed["width"] == pytest.approx(2 * whole["width"])
    assert drag("Region", (156, 106), (100, 72))["x"] < zoomed["x"] - 10
    drag("Region", (120, 80), (122, 82))
    assert "needs 6 px" in page.get_by_role("status").inner_text()
    page.get_by_label("Name", exact=True).fill("mid span")
    command, rig = (page.locator(box).input_value() for box in ("#command", "#rig"))
    camera = yaml.safe_load(rig)["camera"]
    assert camera["targets"] == {"fixed1": [14, 10, 40, 36], "mid span": [100, 72, 56, 34]}
    assert np.array(camera["length"]["pixels"]) == pytest.approx(
        np.array([[20, 150], [220, 150]]), abs=0.3
    )
    assert not faults

    run = CliRunner().invoke(application(), shlex.split(command)[1:])
    assert run.exit_code == 0, run.exception
    table = np.loadtxt("picked/displacement.csv", delimiter=",", skiprows=1)
    assert table[:, 1] == pytest.approx(0.002 * scene.truth(table[:, 0]), abs=4e-4)
    (tmp_path / "rig.yaml").write_text(rig)
    assert track(rig="rig.yaml").tables["displacement"].values[:, 0] == pytest.approx(
        table[:, 1], abs=1e-7
    )
    page.goto((tmp_path / "picked/report.html").as_uri())
    assert yaml.safe_load(page.locator("#rig").input_value())["camera"] == camera
