"""A reader who meets a type's name must not have to ask which one it is."""

import re
from collections import defaultdict
from pathlib import Path

import shm_fusion

TYPE = re.compile(r"^(?:class ([A-Z]\w*)|([A-Z][a-z]\w*)(?:: TypeAlias)? = )", re.MULTILINE)


def test_no_type_name_means_two_things():
    root, homes = Path(shm_fusion.__file__).parent, defaultdict(set)
    for path in root.rglob("*.py"):
        for names in TYPE.findall(path.read_text()):
            homes["".join(names)].add(str(path.relative_to(root)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
