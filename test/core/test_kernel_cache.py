"""A cached kernel must follow every source that is compiled into it."""

import os
import subprocess
import sys

HEAD = "from shm_fusion.core.jit import kernel\n"
SOURCES = {
    "__init__": "",
    "constants": "GAIN = 2.0\n",
    "inner": f"{HEAD}from .constants import GAIN\n@kernel\ndef f(x):\n    return GAIN * x + 0\n",
    "middle": f"{HEAD}from toy import inner\n@kernel\ndef f(x):\n    return inner.f(x)\n",
    "outer": f"{HEAD}import toy.middle as middle\n@kernel\ndef f(x):\n    return middle.f(x)\n",
    "unrelated": "",
}
RUN = "from toy.outer import f; print(f(1.0), sum(f.stats.cache_hits.values()))"


def test_an_edit_to_a_callee_or_a_constant_takes_effect(tmp_path):
    def edit(name, text):
        (tmp_path / "toy" / f"{name}.py").write_text(text)

    def value_and_hits():
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    (tmp_path / "toy").mkdir()
    for name, text in SOURCES.items():
        edit(name, text)
    assert value_and_hits() == ["2.0", "0"]
    edit("unrelated", "x = 1\n")
    assert value_and_hits() == ["2.0", "1"]
    edit("inner", SOURCES["inner"].replace("+ 0", "+ 1"))
    assert value_and_hits() == ["3.0", "0"]
    edit("constants", "GAIN = 5.0\n")
    assert value_and_hits() == ["6.0", "0"]
