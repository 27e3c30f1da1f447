"""Bytes in any common encoding, as blocks of whole UTF-8 lines that end in a line feed."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from shm_fusion.core.errors import InputError

MAX_LINE_BYTES = 1_000_000
BLOCK_BYTES = 4_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_CONTROL = bytes([*range(9), 11, *range(14, 26), *range(28, 32)])
_COLOUR_CODE = re.compile(rb"\x1b\[[0-9;]{0,20}[A-Za-z]")
_MOST_QUOTED_LINES = 6


class NotText(InputError):
    """The file is binary."""


def text_blocks(file: IO[bytes], label: str, warnings: list[str]) -> Iterator[bytes]:
    """Only the last block may lack its final line feed."""
    rest, code_page = b"", ""
    for number, chunk in enumerate(_narrow_chunks(file)):
        if number == 0:
            _refuse_binary(chunk, label)
        data = rest + chunk
        if b"\r" in data:
            held = data.endswith(b"\r")  # its line feed may be in the next chunk
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            data = data[:-1] + b"\r" if held else data
        data = data.replace(b"\0", b"")  # padding, as left by a power cut
        _refuse_long_lines(data, label)
        end = data.rfind(b"\n") + 1 if chunk else len(data)
        block, rest = data[:end].replace(b"\r", b"\n"), data[end:]
        if not block.isascii():
            block, code_page = _to_utf8(block, code_page, label, warnings)
        if block:
            yield _join_quoted(_without_terminal_codes(block))


def whole_text(path: Path, warnings: list[str]) -> str:
    """A file that is no table, with plain spaces."""
    with path.open("rb") as file:
        return b"".join(text_blocks(file, str(path), warnings)).decode().replace("\u00a0", " ")


def _narrow_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """The file's bytes, UTF-16 and UTF-32 turned into UTF-8; then one empty chunk."""
    chunk = file.read(BLOCK_BYTES)
    wide = next((name for mark, name in _MARKS if chunk.startswith(mark)), "") or _unmarked(chunk)
    decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
    while chunk:
        yield (decoder.decode(chunk).encode() if decoder else chunk) or b"\0"
        chunk = file.read(BLOCK_BYTES)
    yield b""


def _unmarked(head: bytes) -> str:
    even, odd = head[0:400:2], head[1:400:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return name
    return ""


def _refuse_binary(chunk: bytes, label: str) -> None:
    head = chunk[:20_000].rstrip(b"\0")
    if len(head) - len(head.translate(None, _CONTROL)) > 0.04 * len(head) + 8:
        raise NotText(f"{label} is a binary file of an unknown format.")


def _refuse_long_lines(data: bytes, label: str) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        start = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1) + 1
        if not start:
            raise InputError(
                f"{label} has a line longer than the limit of {MAX_LINE_BYTES} bytes. "
                "A table needs one row a sample."
            )


def _to_utf8(block: bytes, code_page: str, label: str, warnings: list[str]) -> tuple[bytes, str]:
    try:
        text = block.decode()
    except UnicodeDecodeError:
        lines = block.split(b"\n")
        if not code_page:
            code_page = guess_code_page(b"\n".join(x for x in lines[:3000] if not _is_utf8(x)))
            if code_page != "cp1252":
                warnings.append(
                    f"{label} is not UTF-8: its text is taken as code page {code_page}."
                )
        text = "\n".join(x.decode("utf-8" if _is_utf8(x) else code_page, "replace") for x in lines)
    return text.replace("\ufeff", "").encode(), code_page


def _is_utf8(line: bytes) -> bool:
    return line.isascii() or line.decode("utf-8", "ignore").encode() == line


def guess_code_page(text: bytes) -> str:
    """Western, unless whole words are outside ASCII: a lone µ, ² or ° misleads a detector."""
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}", text):
        return "cp1252"
    for code_page, common_word in (("gb18030", "时间"), ("cp932", "時間"), ("cp949", "시간")):
        if common_word.encode(code_page) in text:
            return code_page
    import charset_normalizer

    best = charset_normalizer.from_bytes(text[:20_000], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _without_terminal_codes(block: bytes) -> bytes:
    block = _COLOUR_CODE.sub(b"", block) if b"\x1b" in block else block
    return block.replace(b"\x1a", b"").replace(b"\x0c", b"")


def _join_quoted(block: bytes) -> bytes:
    """Put a quoted cell that holds line breaks on one line. A stray quote is dropped."""
    if b'"' not in block:
        return block
    lines = block.split(b"\n")
    odd = [index for index, line in enumerate(lines) if line.count(b'"') % 2]
    while odd:
        end = odd.pop()
        opened = odd and re.search(rb'(?:^|[,;\t]) ?"[^",;\t][^"]{0,500}$', lines[odd[-1]])
        if opened and end - odd[-1] < _MOST_QUOTED_LINES and not lines[end].startswith(b'"'):
            start = odd.pop()
            joined = b" ".join(lines[start : end + 1])
            lines[start : end + 1] = [joined] + [b""] * (end - start)
        else:
            lines[end] = lines[end].replace(b'"', b"")
    return b"\n".join(lines)
