"""A camera is aimed and its regions are picked from a phone, on `live` as a program."""

import base64
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import cv2
import numpy as np
import pytest
import yaml
from station_bench import free_port, is_listening, request

from benchmarks.node_processes import Processes
from benchmarks.wire import until
from shm_fusion import Rig
from shm_fusion.core.errors import InputError
from shm_fusion.io.video.writer import write_video
from shm_fusion.ros.web.regions import keep_picked, regions_file, with_picked, with_regions

pytest.importorskip("uvicorn")
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=60_000)

CAMERA = {"device": {"driver": "camera", "file": "wall.mp4"}, "scale": 1e-3, "direction": "right"}
DECK = [{"name": "deck", "box": [10, 20, 30, 40]}]


def write_wall(path):
    """Two minutes of a texture without targets, whose left half steps 4 px to and fro."""
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(240, 320)), (0, 0), 1.5)
    wall = np.clip(128 + 200 * noise, 0, 255).astype(np.uint8)
    moved = np.hstack([np.roll(wall, 4, axis=1)[:, :160], wall[:, 160:]])
    write_video(path, ((k * 250_000_000, moved if k % 4 > 1 else wall) for k in range(480)), 4)


@contextmanager
def station(folder, port):
    with Processes(folder / "rig.yaml") as nodes:
        nodes.start_live("--web", str(port), "--record", folder / "bag")
        until(lambda: nodes.check() or is_listening(port), 120)
        yield nodes
        nodes.stop()


def drag(page, start, end):
    """With a finger, between two pixels of the frame."""
    page.locator("#picture").scroll_into_view_if_needed()
    place, session = page.locator("#picture").bounding_box(), page.context.new_cdp_session(page)
    for kind, pixel in [("touchStart", start), ("touchMove", end), ("touchEnd", None)]:
        scale = place["width"] / 320
        at = pixel and {"x": place["x"] + scale * pixel[0], "y": place["y"] + scale * pixel[1]}
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [at] if at else []})


def test_regions_picked_on_a_phone_are_tracked_recorded_and_kept(ros, browser, tmp_path):
    write_wall(tmp_path / "wall.mp4")
    rig = {"camera": {**CAMERA, "pattern": "checker"}, "zero": {"keep": "zero"}}
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump(rig))
    port = free_port()
    url = f"http://127.0.0.1:{port}/"
    phone = browser.new_page(viewport={"width": 390, "height": 844}, is_mobile=True, has_touch=True)
    phone.on("dialog", lambda dialog: dialog.accept())

    def swing_mm():
        steps = request(f"{url}trace.json")[1]["steps"]
        return 1e3 * np.ptp([spans[0][0] for _, spans in steps]) if len(steps) > 5 else None

    with station(tmp_path, port), phone:
        phone.goto(url)
        expect(phone.locator("#camera-note")).to_contain_text("No checker target")
        assert phone.locator("#picture").evaluate("image => image.naturalWidth") == 320
        outside = [{"name": "deck", "box": [300, 0, 50, 50]}]
        assert "reaches outside" in request(f"{url}regions", {"regions": outside})[1]["error"]

        phone.tap("#pick")
        drag(phone, (110, 150), (40, 80))
        drag(phone, (200, 60), (280, 140))
        phone.fill("#regions li:nth-child(1) [type=text]", "<b>")
        phone.check("#regions li:nth-child(2) [type=checkbox]")
        phone.tap("#apply")
        expect(phone.locator("#pick-note")).to_contain_text("the name '<b>' may hold only")
        phone.fill("#regions li:nth-child(1) [type=text]", "Träger 1")
        phone.tap("#apply")
        expect(phone.locator(".reading .name")).to_have_text("Träger 1")
        expect(phone.locator("#boxes .fixed")).to_have_text("t2")
        assert until(swing_mm) == pytest.approx(4, abs=0.1)

    stored = [yaml.safe_load(path.read_text()) for path in tmp_path.glob("bag*/**/rig.yaml")]
    assert len(stored) == 2  # a bag for each set of regions
    with station(tmp_path, port):
        targets = until(lambda: request(f"{url}camera.json")[1].get("targets"), 60)
    assert [target["name"] for target in targets] == ["Träger 1", "t2"]
    assert targets[1]["box"] == pytest.approx([200, 60, 80, 80], abs=1)


def test_a_uav_shows_its_picture_before_it_can_find_a_board(session):
    from sensor_msgs.msg import Image

    from shm_fusion.ros.base import encode
    from shm_fusion.ros.nodes.vision import VisionNode
    from shm_fusion.ros.nodes.web import WebNode

    camera = {"topic": "frames", "board": {"corners": [9, 6], "square": 0.02}}
    rig = Rig.model_validate({"imu": {"topic": "imu"}, "camera": camera})
    vision = session.add(VisionNode, rig=rig)
    web = session.add(WebNode, rig=rig, parameters={"web": "0"})
    frames, ramp = web.advertise(Image, "frames"), np.arange(1280, dtype=np.uint16)
    web.every(0.2, lambda: frames.publish(encode.image(time.time_ns(), "", np.tile(ramp, (48, 1)))))
    session.until(vision.problem)
    with ThreadPoolExecutor() as pool:
        asked = pool.submit(
            until, lambda: (v := request(f"{web.url}camera.json")[1]).get("jpeg") and v
        )
        session.until(asked.done)
    view = asked.result()
    assert (view["width"], view["height"]) == (1280, 48)
    assert "needs the camera's calibration" in view["problem"]
    picture = cv2.imdecode(np.frombuffer(base64.b64decode(view["jpeg"]), np.uint8), 0)
    assert picture[12] == pytest.approx(np.linspace(0, 255, 640), abs=3)
    assert "fixed camera" in request(f"{web.url}regions", {"regions": DECK})[1]["error"]


def test_picked_regions_give_way_to_an_edited_rig_and_leave_the_old_zero(tmp_path):
    rig = Rig.model_validate({"camera": CAMERA, "zero": {"keep": tmp_path}})
    file, folders = regions_file(rig, web=True), {rig.zero.keep}
    for regions in ([{"name": "pier", "box": [1, 2, 30, 40]}], DECK):
        running = with_picked(rig, file)
        keep_picked(file, running, with_regions(running, regions))
        folders.add(with_picked(rig, file).zero.keep)
    assert with_picked(rig, file).camera.targets == {"deck": (10, 20, 30, 40)}
    assert len(folders) == 3
    copied = rig.updated({"camera.targets": {"deck": [10, 20, 30, 40]}})
    assert with_picked(copied, file).zero == with_picked(rig, file).zero
    edited = rig.updated({"camera.targets": {"deck": 2}})
    assert with_picked(edited, file) == edited


@pytest.mark.parametrize(
    "regions", [None, "a", [1], [{"name": "a"}], DECK * 2, [{"name": [], "box": []}]]
)
def test_malformed_regions_are_refused(regions):
    with pytest.raises(InputError, match="regions"):
        with_regions(Rig.model_validate({"camera": CAMERA}), regions)
