"""The marks by which formats are known. Names and suffixes prove little: loggers make them up."""

import re
from contextlib import suppress
from pathlib import Path

from shm_fusion.core.errors import InputError

HEAD_BYTES = 65_536

# ObsPy's names of those of its formats that have a mark.
WAVEFORMS = {
    "SAC": rb".{304}(?:[\x06\x07]\0\0\0|\0\0\0[\x06\x07]).{32}"
    rb"(?:[\x01-\x04]\0\0\0|\0\0\0[\x01-\x04]|\xc7\xcf\xff\xff|\xff\xff\xcf\xc7).{288}",
    "KINEMETRICS_EVT": rb"K[\0\x01].{14}KMI",
    "KNET": rb"\s*Origin Time  +\d[^\n]{0,80}[\r\n]+Lat\.",
    "SLIST": rb"\s*TIMESERIES [^\n]{0,200}SLIST",
    "TSPAIR": rb"\s*TIMESERIES [^\n]{0,200}TSPAIR",
    "SACXY": rb"(?=.{0,1100}-12345\.0)(?:[ \d.eE+-]{40,80}\r?\n){14} *(?:-?\d+\s+){5}",
    "MSEED": rb"000001V 0[01]\d",  # a whole SEED volume
    "GSE2": rb"(?:.{0,1000}\n)?WID2 \d{4}/",
    "GSE1": rb"WID1 |XW01",
    "SH_ASC": rb"DELTA: \S+\s+LENGTH: ",
    "PDAS": rb"DATASET [^\n]{0,80}\nFILE_TYPE ",
    "Q": rb"43981 +\d+ +\d+\s+\d\d\|",
}
PEER = r"NPTS *= *(\d+)[ ,;]+DT *= *(\d*\.?\d+(?:E[-+]?\d+)?)|(\d+)[ ,\t]+(\d*\.\d+)[ \t]+NPTS, *DT"
CSMIP = (
    r"(\d{1,9}) +points +of +(accel|veloc|displ)\w* +data +equally +spaced +at +(\d*\.\d+) *sec"
    r"|(\d{1,9}) +accelerogram +points +at +(\d+\.?\d*) +pts/sec"
)
COSMOS = r"\(Format v\d\d\.\d\d with +\d+ text lines\)"
ESM = r"^SAMPLING_INTERVAL_S:[^\n]*\s+NDATA:"

_READERS = (
    (rb"TDSm", "instruments.tdms"),
    (rb"ULog\x01\x12\x35", "instruments.ulog"),
    (rb"\xa3\x95\x80|FMT, ?\d+, ?\d+, ?\w+,", "instruments.ardupilot"),
    (rb"\x93NUMPY|MATLAB \d\.\d MAT-file", "instruments.arrays"),
    (rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n", "instruments.arrays"),
    (rb"(?:RIF[FX]|RF64)....WAVE", "instruments.wav"),
    (rb"PAR1", "table.parquet"),
    (rb"[\d \x00]{6}[DRQM][ \x00][\w \x00-]{12}[\x07\x08\x80-\xff\x00-\x3f][\x00-\x08]?.[\x00\x01]"
     rb"|MS\x03", "seismic.miniseed"),
    (rb"LabVIEW Measurement", "instruments.lvm"),
    (rb"\s*-1 *[\r\n]+ +\d{2,4}b?\s", "instruments.uff"),
    (rb"PK\x03\x04|\x1f\x8b|\xd0\xcf\x11\xe0|.{257}ustar[ \0]", "table.packed"),
    *((mark, "seismic.waveforms") for mark in WAVEFORMS.values()),
)  # fmt: skip
_STRONG_MOTION = ((PEER, 1500), (CSMIP, 12_000), (COSMOS, 200), (ESM, 8000))  # within so many bytes
_GNSS = re.compile(
    rb"\$G[A-Z][A-Z]{3},[ -~]*?\*[0-9A-Fa-f]{2}|\xb5\x62[\x01\x02\x0a][\x01-\x70]..", re.S
)
_RTKLIB = re.compile(rb"(?m)^%[ ,;\t]*(?:GPST|UTC|JST)[ ,;\t]+(?:latitude\(|x-ecef\(|e-baseline\()")
# Time, position, quality, satellites, six deviations, age and ratio; the first line may be cut.
_RTKLIB_ROW = re.compile(
    rb"(?:[-\d ,;\t./:]{0,300}[\r\n]+)?\s*(?:\d{4}/\d\d/\d\d \d\d:\d\d:|[12]\d{3}_+\d{1,4})"
    rb"\d\d\.\d+(?:(?:_+-?\d{1,3}){0,2}_+-?\d+\.\d{4,}){3}_+[0-6]_+\d\d?(?:_+-?\d+\.\d{4}){6}"
    rb"(?:_+-?\d+\.\d+){2}".replace(b"_", rb"[ ,;\t]")
)
_IMAGE = rb"\xff\xd8\xff|\x89PNG|II\*\x00|MM\x00\*|GIF8"
_VIDEO = rb"....ftyp|\x1a\x45\xdf\xa3(?!.{0,60}mide)|RIFF....AVI "
_NO_SERIES = (
    (_IMAGE, "an image; `track` and `pose` read a folder of those"),
    (_VIDEO, "a video; `track` and `pose` read those"),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code and is never opened"),
    (rb"TDSh", "the index of a TDMS file; name the .tdms file beside it"),
    (rb"%PDF", "a PDF document"),
    (rb"%YAML", "a YAML file of settings"),
    (rb".{0,500}<FDSNStationXML", "StationXML; give it as the sensor's `response`"),
    (rb"(?i)\s*<(?:\?xml|!doctype|html)", "an XML or HTML page; perhaps a download failed"),
    (rb"version https://git-lfs", "a Git LFS pointer; fetch the file with `git lfs pull`"),
    (rb"(?i)\s*Response and Fourier amplitude spectra", "a response spectrum (CSMIP V3)"),
)
_EXPORT = "Export it as CSV"
_ONE_A_LINE = "Use the record's V2, AT2 or miniSEED form, or save one sample a line"
_NOT_READ = (
    (rb"MULTI_STREAM_FILE", "a Dewesoft file", _EXPORT),
    (rb"MDF {5}|UnFinMF ", "an ASAM MDF file", _EXPORT),
    (rb"\|CF,\d", "an imc FAMOS file", _EXPORT),
    (rb"FORMAT[ \0]{26}BINARY", "an RPC III file", _EXPORT),
    (rb"\x1a\x45\xdf\xa3.{0,60}mide", "an enDAQ IDE file", _EXPORT),
    (rb"CDF[\x01\x02\x05]", "a NetCDF 3 file", "Save it as NetCDF 4, which is HDF5"),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", "Save it as Parquet"),
    (rb"fLaC|OggS|ID3[\x02-\x04]", "compressed audio (FLAC, Ogg or MP3)", "Save it as WAV"),
    (rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ", "a 7z, RAR, bzip2 or xz archive", "Unpack it"),
    (rb".{60}(?:RINEX VERSION|CRINEX VERS)", "a RINEX file", "Solve it with RTKLIB first"),
    (rb"\$@.{6}.{0,4096}\$@", "a Septentrio SBF log", "Convert it to NMEA"),
    (rb"\d (?:UNCORRECTED ACC|CORRECTED ACC|VELOCITY|DISPLACEMENT)\w* *\r?\n", "a USGS SMC record",
     _ONE_A_LINE),
    (rb"(?:Unc|C)orrected accelerogram[^\n]{0,80}GNS Sci", "a GeoNet V1A or V2A record",
     _ONE_A_LINE),
    (rb"(?i)\* VOL1DS|[^\n]{0,20}CORRECTED ACCELEROGRAM.{0,1500}NO\. OF POINTS *=",
     "a Volume 1 accelerogram in the old Caltech form (CSMIP, USC, BHRC)", _ONE_A_LINE),
)  # fmt: skip
_NOT_READ_BY_SUFFIX = {
    ".tlog": ("a MAVLink telemetry log", "Use the .bin or .ulg log from the vehicle"),
    ".wdq": ("a WinDaq file", _EXPORT),
    ".tdx": ("the data of a DIAdem TDM file", "Save it as TDMS"),
    ".ldsf": ("a Simcenter Testlab file", "Export it as UFF 58"),
}


def is_footage(path: Path) -> bool:
    """A video file, or a folder that holds images."""
    folder = path.is_dir()
    for file in filter(Path.is_file, sorted(path.iterdir())[:20] if folder else [path]):
        with suppress(OSError), file.open("rb") as stream:
            if re.match(_IMAGE if folder else _VIDEO, stream.read(80), re.S):
                return True
    return False


def head_of(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save its content to a file first.")
    try:
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def as_text(head: bytes) -> bytes:
    """Without a byte-order mark or colour codes, and with UTF-16 and UTF-32 narrowed."""
    if head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):
        return head.replace(b"\0", b"")[2:]
    unmarked = re.match(rb"(?:[\t-~]\0){40}|(?:\0[\t-~]){40}", head)
    text = head.replace(b"\0", b"") if unmarked else head.removeprefix(b"\xef\xbb\xbf")
    if b"\0" in text:  # binary, with marks at fixed places
        return text
    return re.sub(rb"\x1b\[[0-9;]{0,20}m", b"", text).replace(b"\xc2\xa0", b" ")


def reader_of(head: bytes, path: Path) -> str | None:
    """The module that reads a file with this start, or None for a table of text."""
    if not head:
        raise InputError(f"{path} is empty.")
    suffix, text = path.suffix.lower(), as_text(head)
    if suffix == ".npz" or (suffix == ".mat" and b"\0" in head[:20]):
        return "instruments.arrays"
    for pattern, module in _READERS:
        if re.match(pattern, text, re.S):
            return module
    for pattern, what in _NO_SERIES:
        if re.match(pattern, head, re.S):
            raise InputError(f"{path} holds no time series: it is {what}.")
    if _is_strong_motion(text):
        return "seismic.strong_motion"
    known = [rest for pattern, *rest in _NOT_READ if re.match(pattern, text, re.S)]
    if unread := (known[0] if known else _NOT_READ_BY_SUFFIX.get(suffix)):
        raise InputError(f"{path} is {unread[0]}, which is not read. {unread[1]}.")
    if suffix in (".yaml", ".yml"):
        raise InputError(f"{path} holds no time series: it is a YAML file of settings.")
    if suffix in (".wfdisc", ".gcf"):
        return "seismic.waveforms"
    by_suffix = suffix == ".pos" and re.match(rb"\s*(%|\d{4}[/ ])", text)
    if by_suffix or _RTKLIB.search(text) or _RTKLIB_ROW.match(text):
        return "gnss.rtklib"
    marks = len(_GNSS.findall(text))
    if marks >= 3 or (marks and (suffix in (".ubx", ".nmea") or text.startswith(b"$G"))):
        return "gnss.log"
    return None


def _is_strong_motion(text: bytes) -> bool:
    lower = text[:12_000].lower()
    if not any(word in lower for word in (b"npts", b"points", b"text lines", b"ndata")):
        return False  # sooner than the patterns, which try each digit of a table
    plain = lower.decode("latin-1").replace("\r", "\n")
    return any(re.search(rf"(?<!\d)(?:{m})", plain[:n], re.I | re.M) for m, n in _STRONG_MOTION)
