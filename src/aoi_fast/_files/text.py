"""Decode text files as people save them."""

import codecs
import re

from aoi_fast._base.errors import InputError

# A spreadsheet's #VALUE! or #N/A is a damaged cell, and must not hide its row as a comment.
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/?[AV]\b|#+[,;\t]))")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(data: bytes) -> str:
    """Return a file's text, with plain line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:4096].count(0) > len(data[:4096]) / 4:
        encoding = "utf-16-le" if data[1:4096:2].count(0) > data[:4096:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"it is damaged {encoding} text, or not text at all") from error
        # Numbers are the same in every legacy code page, and only the numbers are used.
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise InputError(
            "it is not text, .xlsx, .npy, .npz or .mat; from a spreadsheet, save it as CSV"
        )
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """Return the lines that are neither empty nor comments, with their numbers in the file."""
    lines = text.split("\n")
    return [
        (number, line)
        for number, line in enumerate(lines, start=1)
        if line.strip() and not is_comment(line)
    ]
