"""The bags that a recorder has made under one name, and which of their files go first."""

import re
from collections import Counter
from contextlib import suppress
from enum import IntEnum
from pathlib import Path

import yaml

from shm_fusion.io.bag.storage import Mcap
from shm_fusion.ros.bag.metadata import BagMetadata

_CONTENTS = "contents.txt"  # a line `WORTH NAME` for each file that the recorder wrote


class Worth(IntEnum):
    """Files are deleted in this order, and within each kind the oldest first."""

    PLAIN = 0
    DURING_EVENT = 1
    EVENT = 2  # an event begins or ends in it, or just after it
    START = 3  # it holds the zero of the bag's other files, and goes after them
    SETTINGS = 4  # it goes with the bag's last data


def earlier_bags(name: Path) -> list[Path]:
    """Whatever is called NAME, NAME_2, NAME_3 and so on, in that order."""
    pattern = re.compile(rf"{re.escape(name.name)}(?:_([1-9]\d*))?")
    beside = name.parent.iterdir() if name.parent.is_dir() else ()
    found = [(int(m[1] or 1), path) for path in beside if (m := pattern.fullmatch(path.name))]
    return [path for _, path in sorted(found)]


def next_folder(name: Path) -> Path:
    """NAME if it is free, else the next NAME_N. A recording is never overwritten."""
    own = [path for path in earlier_bags(name) if (path / _CONTENTS).is_file()]
    if not own and (not name.exists() or (name.is_dir() and not any(name.iterdir()))):
        return name
    last = earlier_bags(name)[-1].name.removeprefix(name.name)
    return name.with_name(f"{name.name}_{int(last[1:] or 1) + 1}")


class OwnBag:
    """A bag with the list of the files that the recorder wrote. No other is ever deleted."""

    def __init__(self, metadata: BagMetadata) -> None:
        self.metadata, self.folder = metadata, metadata.folder
        self.worth: dict[str, Worth] = {}  # in the order of writing
        self.sizes: dict[str, int] = {}  # of the closed files

    @classmethod
    def load(cls, folder: Path) -> "OwnBag | None":
        """None for another program's bag, and for a copy: its files bear another folder's name."""
        try:
            lines = (folder / _CONTENTS).read_text("utf-8").splitlines()
            bag = cls(BagMetadata.load(folder))
        except (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError):
            return None
        for word, _, name in (line.partition(" ") for line in lines):
            worth = Worth.__members__.get(word.upper())
            own = worth == Worth.SETTINGS or re.fullmatch(
                rf"{re.escape(folder.name)}_\d+\.mcap", name
            )
            if worth is not None and own and Path(name).name == name and (folder / name).is_file():
                bag.worth[name] = worth
                bag.closed(name)
        return bag if bag.data() else None

    def mark(self, name: str, worth: Worth) -> None:
        """List a file, or raise its worth."""
        if name not in self.worth or worth > self.worth[name]:
            with (self.folder / _CONTENTS).open("a", encoding="utf-8") as file:
                file.write(f"{worth.name.lower()} {name}\n")
            self.worth[name] = worth

    def closed(self, name: str) -> None:
        """Note that nothing more is written to a file."""
        if (self.folder / name).is_file():
            self.sizes[name] = (self.folder / name).stat().st_size
        else:
            self.worth.pop(name, None)

    def data(self) -> list[str]:
        """The names of the files with messages."""
        return [name for name, worth in self.worth.items() if worth != Worth.SETTINGS]

    def size(self) -> int:
        """The bytes of all but an open file."""
        lists = (self.folder / _CONTENTS, self.folder / "metadata.yaml")
        return sum(self.sizes.values()) + sum(p.stat().st_size for p in lists if p.is_file())

    def least_valued(self) -> tuple[Worth, str] | None:
        """The closed file to delete first."""
        data = self.data()
        ranked = [(self.worth[name], name) for name in data if name in self.sizes]
        if len(data) > 1:
            ranked = [each for each in ranked if each[0] != Worth.START]
        return min(ranked, key=lambda each: each[0], default=None)

    def delete(self, name: str) -> None:
        """Delete a closed file, and leave a whole bag."""
        path, counts = self.folder / name, Counter[tuple[str, str]]()
        with suppress(FileNotFoundError):  # the user may have taken it away
            for connection, count in Mcap(path).counts().items():
                counts[connection.topic, connection.msgtype] += count
            path.unlink()
        del self.worth[name], self.sizes[name]
        self.metadata.remove(name, counts)
        self.metadata.save()
        draft = self.folder / f".{_CONTENTS}"
        draft.write_text("".join(f"{w.name.lower()} {n}\n" for n, w in self.worth.items()), "utf-8")
        draft.replace(self.folder / _CONTENTS)

    def remove_if_empty(self) -> bool:
        """Without data, remove the recorder's other files, and the folder if that empties it."""
        if self.data():
            return False
        with suppress(OSError):
            for name in (*self.worth, _CONTENTS):
                (self.folder / name).unlink(missing_ok=True)
            self.folder.rmdir()
        return True
