"""The marks by which formats are known. Names and suffixes prove little: loggers make them up."""

import re
from contextlib import suppress
from pathlib import Path

from shm_fusion.core.errors import InputError

HEAD_BYTES = 65_536

_READERS = (
    (rb"TDSm", "instruments.tdms"),
    (rb"ULog\x01\x12\x35", "instruments.ulog"),
    (rb"\x93NUMPY", "instruments.arrays"),
    (rb"MATLAB \d\.\d MAT-file", "instruments.arrays"),
    (rb"[\d \x00]{6}[DRQM][ \x00][\w \x00-]{12}[\x07\x08\x80-\xff\x00-\x3f][\x00-\x08]?.[\x00\x01]"
     rb"|MS\x03", "instruments.miniseed"),
    (rb"LabVIEW Measurement", "instruments.lvm"),
    (rb"\s*-1 *[\r\n]+ +\d{2,4}b?\s", "instruments.uff"),
    (rb"PK\x03\x04|\x1f\x8b|\xd0\xcf\x11\xe0", "table.packed"),
)  # fmt: skip
_GNSS = re.compile(
    rb"\$G[A-Z][A-Z]{3},[ -~]*?\*[0-9A-Fa-f]{2}|\xb5\x62[\x01\x02\x0a][\x01-\x70]..", re.S
)
_RTKLIB = re.compile(rb"(?m)^%[ ,;\t]*(?:GPST|UTC|JST)[ ,;\t]+(?:latitude\(|x-ecef\(|e-baseline\()")
_IMAGE = rb"\xff\xd8\xff|\x89PNG|II\*\x00|MM\x00\*|GIF8"
_VIDEO = rb"....ftyp|\x1a\x45\xdf\xa3|RIFF....AVI "
_OTHERS = (
    (_IMAGE, "an image; `track` and `pose` read a folder of those"),
    (_VIDEO, "a video; `track` and `pose` read those"),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code and is never opened"),
    (rb"TDSh", "the index of a TDMS file; name the .tdms file beside it"),
    (rb"%PDF", "a PDF document"),
    (rb"\x89HDF", "an HDF5 file; export the channels as CSV, NPY or MAT"),
    (rb"PAR1", "a Parquet file; export it as CSV"),
    (rb"%YAML", "a YAML file of settings"),
    (rb"(?i)\s*<(?:\?xml|!doctype|html)", "an XML or HTML page; perhaps a download failed"),
    (rb"version https://git-lfs", "a Git LFS pointer; fetch the file with `git lfs pull`"),
)


def is_footage(path: Path) -> bool:
    """A video file, or a folder that holds images."""
    folder = path.is_dir()
    for file in filter(Path.is_file, sorted(path.iterdir())[:20] if folder else [path]):
        with suppress(OSError), file.open("rb") as stream:
            if re.match(_IMAGE if folder else _VIDEO, stream.read(16), re.S):
                return True
    return False


def reader_of(head: bytes, path: Path) -> str | None:
    """The module that reads a file with this start, or None for a table of text."""
    if not head:
        raise InputError(f"{path} is empty.")
    suffix = path.suffix.lower()
    if suffix == ".npz" or (suffix == ".mat" and b"\0" in head[:20]):
        return "instruments.arrays"
    wide = head[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = head[2:].replace(b"\0", b"") if wide else head.removeprefix(b"\xef\xbb\xbf")
    for pattern, module in _READERS:
        if re.match(pattern, text, re.S):
            return module
    for pattern, what in _OTHERS:
        if re.match(pattern, head, re.S):
            raise InputError(f"{path} holds no time series: it is {what}.")
    if re.search(rb"(?m)^NPTS= *\d+, *DT=", head[:1000]):
        raise InputError(f"{path} is a PEER record, with several samples a line. Save one a line.")
    if suffix in (".yaml", ".yml"):
        raise InputError(f"{path} holds no time series: it is a YAML file of settings.")
    if _RTKLIB.search(text) or (suffix == ".pos" and re.match(rb"\s*(%|\d{4}[/ ])", text)):
        return "gnss.rtklib"
    marks = len(_GNSS.findall(text))
    if marks >= 3 or (marks and (suffix in (".ubx", ".nmea") or text.startswith(b"$G"))):
        return "gnss.log"
    return None
