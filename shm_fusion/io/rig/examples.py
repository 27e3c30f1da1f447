"""The example rigs, which every kind of install carries."""

from pathlib import Path

from shm_fusion.core.errors import InputError

_PACKAGE = Path(__file__).parents[2]


def copy_examples(folder: Path) -> list[Path]:
    """Write the example rigs into a folder, and return their paths. Nothing is overwritten."""
    installed = _PACKAGE / "config"
    source = installed if installed.is_dir() else _PACKAGE.parent / "config"  # in a checkout
    rigs = {folder / path.name: path.read_bytes() for path in sorted(source.glob("*.yaml"))}
    for path, content in rigs.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and differs from the example. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in rigs.items():
        if not path.exists():
            path.write_bytes(content)
    return list(rigs)
