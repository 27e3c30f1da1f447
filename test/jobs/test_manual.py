"""The manual's commands run, and its links and reference are right."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.startswith("shm-fusion ")]


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda page: page.stem)
def test_the_commands_on_a_page_run(page, tmp_path):
    if any(re.match("shm-fusion (live|replay)", line) for line in commands(page)):
        pytest.importorskip("rclpy")
    (tmp_path / "config").symlink_to(ROOT / "config")
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    scripts = [[sys.executable, "-c", code] for code in blocks(page, "python")]
    for command in [*(["sh", "-c", line] for line in commands(page)), *scripts]:
        run = subprocess.run(
            command,
            cwd=tmp_path,
            env=os.environ | path,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert run.returncode == 0, f"{command[-1]}\n{run.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_rig_reference_is_current():
    page = runpy.run_path(ROOT / "tools" / "rig_reference.py")["page"]()
    assert (ROOT / "docs" / "rig.md").read_text() == page + "\n", "run: make docs"
