"""Delimited text into rows of cells: the encoding, then the delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from charset_normalizer import from_bytes

from metagen.datasets.reading import cells
from metagen.datasets.reading.frames import check_size
from metagen.errors import InputError, warn

_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FENCE = re.compile(r"^ {0,3}(?:```|~~~)[`~]*+ ?\w*+ *$", re.MULTILINE)
_RULE = re.compile(r"^\|?+(?: ?:?-{2,}+:? ?\|)++(?: ?:?-{2,}+:? ?)? *$", re.MULTILINE)
_QUOTED = re.compile(r'(?<![^\n\r\t ,;|])"(?:[^"]|"")*+"')
# A whole cell in quotes, unlike a stray quote in prose.
_QUOTED_CELL = re.compile(r'(?<![^\n\t,;|]) *+"(?:[^"]|"")*+"(?= *+(?:[\n\t,;|]|$))')
_END = "\0"
_START = 100_000  # A header, and the rule below it, lie within this many characters.
_MARKUP = re.compile(r'(\[?\s*\{\s*"|\[\s*\[|<(\?xml|!doctype|html|table)\b)', re.IGNORECASE)


def decode(content: bytes, source: str, encoding: str | None) -> str:
    """The text of a file. An encoding that had to be guessed gets a warning."""
    try:
        text = content.decode(encoding or encoding_of(content, source))
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{source}, row {line}: not {error.encoding} text; retype it, or set --encoding"
        ) from error
    if "\0" in text:  # Fixed-width exports pad their cells with it.
        text = re.sub(r'(?<!\0)\0+(?=[\t\n\r",;|]|$)', "", text)
    if "\0" in text or _MARKUP.match(text.lstrip()):
        raise InputError(f"{source} is not a table: give CSV, TSV, xlsx, Parquet, .npy or .npz")
    return text.lstrip("\ufeff").rstrip("\x1a")


def encoding_of(content: bytes, source: str) -> str:
    """The encoding that a file marks or shows. A code page is a guess, and gets a warning."""
    for mark, encoding in _MARKED.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero beside each digit, always on the same side.
    even, odd = content[:100_000:2].count(0), content[1:100_000:2].count(0)
    if abs(even - odd) > min(len(content), 100_000) / 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    # If most of what is outside ASCII is sound UTF-8, the rest is damage, and decoding names its
    # row. A code page would turn the sound and the damaged spelling of a name into two tasks.
    sound = content.decode(errors="ignore")
    stray = len(content) - len(sound.encode())
    if stray <= len(sound) - len(sound.encode("ascii", "ignore")):
        return "utf-8"
    if b"\0" in content and re.search(rb"[\x01-\x08]", content):
        return "latin-1"  # Not text at all, as the caller will find.
    # A table holds few words, and on so little a detector takes Western text for much else. It is
    # asked only about whole words outside ASCII, as other alphabets have.
    pieces = re.split(rb"[,;\t\r\n]", content[:100_000])
    foreign = {piece for piece in pieces if re.search(rb"[\x80-\xff]{3}", piece)}
    guess = from_bytes(b" ".join(sorted(foreign))).best() if foreign else None
    encoding = guess.encoding if guess else "cp1252"
    warn(f"{source} is not UTF-8, and was read as {encoding}; set --encoding if that is wrong")
    return encoding


def split(text: str, source: str, delimiter: str | None) -> tuple[dict[int, list[str]], str | None]:
    """Return the cells by row number, from 1, and the delimiter: None if there is one column."""
    lines = text.count("\n") + text.count("\r") - text.count("\r\n")
    check_size(max(lines - 1, 1), 1, source)  # Parsing so many would take a minute.
    text = text.replace("\r\n" if "\n" in text else "\r", "\n")
    text = _without_markdown(text, source)
    text = re.sub(r"^# (?!of )", "", text)  # numpy.savetxt writes its header as a comment.
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own way to say.
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter or _delimiter(text)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"the delimiter must be one character or 'tab', not {delimiter!r}")
    try:
        rows = list(_reader(f"{text}\n{_END}", delimiter))
    except csv.Error as error:
        raise InputError(f"cannot read {source}: {error}; is a quote left open?") from error
    if rows.pop() != [_END]:  # An open quote swallows every later row, this last one included.
        raise InputError(f"{source}, row {len(rows) + 1}: a quote is opened and never closed")
    # In a single column, "" is how an empty cell is written, where a blank line is no row at all.
    numbered = enumerate(rows, 1)
    kept = {n: row for n, row in numbered if "".join(row).strip() or (row and not delimiter)}
    return kept, delimiter


def quotes_text(text: str) -> bool:
    """Whether a file quotes its names and its text but never NA, as R writes it."""
    header, _, body = text[:_START].partition("\n")
    return header.startswith('"') and '"' in body and '"NA"' not in text


def _without_markdown(text: str, source: str) -> str:
    """The text in a code fence, less the rule under a Markdown header. Rows keep their numbers."""
    has_fence = "```" in text or "~~~" in text
    if has_fence and (fences := list(islice(_FENCE.finditer(_masked(text)), 2))):
        before = text[: fences[0].start()]
        end, rest = fences[1].span() if len(fences) > 1 else (len(text), len(text))
        inside = text[fences[0].end() : end]
        if not inside.strip():  # Only the closing fence was copied.
            return before
        if (before + text[rest:]).strip():
            warn(f"{source}: left out the text outside the first code fence")
        text = "\n" * before.count("\n") + inside
    rule = _RULE.search(text[:_START]) and _RULE.search(_masked(text)[:_START])
    return text[: rule.start()] + text[rule.end() :] if rule else text


def _masked(text: str) -> str:
    """`text` of the same length, in which no quoted cell spans lines."""
    return _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)


def _reader(text: str, delimiter: str | None) -> Iterator[list[str]]:
    """The rows of `text`. A blank line is a row of no cells, unless it is within quotes."""
    last = ""

    def lines() -> Iterator[str]:
        nonlocal last
        for line in io.StringIO(text, newline=""):
            last = line
            yield line

    for row in csv.reader(lines(), delimiter=delimiter or "\x1f", skipinitialspace=True):
        yield row if last.strip() else []


def _delimiter(text: str) -> str | None:
    """The character that cuts the most of the first lines into equally many cells."""
    start = _QUOTED.sub(lambda cell: " ".join(cell[0].splitlines()), text[:1_000_000])
    top = list(islice(filter(str.strip, io.StringIO(start, newline=None)), 200))
    words = [index for index, line in enumerate(top) if cells.is_word(line.strip().strip('"'))]
    # Under the header "a,b", 1,5 is two cells. Under the header "a", it is one and a half.
    if words and words[-1] < len(top) // 2 and not _is_cut(top[words[-1]], top[words[-1] + 1 :]):
        return None

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for line in top for row in _reader(line[:100_000], delimiter))
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max("\t;|,", key=agreement)
    if agreement(best) > (len(top) > 2):
        return best
    return " " if agreement(" ") > len(top) / 2 else None


def _is_cut(header: str, below: list[str]) -> bool:
    """Whether a delimiter stands outside quotes in both `header` and the lines `below` it."""
    header, body = (re.sub(r'"[^"]*"', "", part) for part in (header, "".join(below)))
    return any(mark in header and mark in body for mark in "\t;|, ")
