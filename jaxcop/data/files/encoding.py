"""Turn the bytes of a text table into text, finding the encoding if it is not given."""

import codecs
import re
import unicodedata

from jaxcop.data.columns.advice import Remarks, option

WINDOWS = "cp1252"
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_HEAD = 4096
_LINE_END = re.compile(r"\r\n?|\n")
# The control codes that text has no use for, besides NUL. They are a tenth of random bytes.
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def decode(content: bytes, encoding: str | None, remarks: Remarks) -> str:
    """Return the text of a table."""
    if encoding is None:
        encoding = _wide_encoding(content[:_HEAD])
    text = _decode_as(content, encoding) if encoding else _decode_utf8_or_windows(content, remarks)
    if _is_binary(text):
        raise ValueError(
            f"the file is not a table in a known format; if it is text, give {option('encoding')}"
        )
    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    if "\0" in text:
        text = _without_padding(text, remarks)
    # An accent may be stored with its letter or after it. Both must give the same level.
    return unicodedata.normalize("NFC", text)


def _is_binary(text: str) -> bool:
    """Whether there are NULs that cannot be strays."""
    if "\0" not in text:
        return False
    head = text[:_HEAD]
    has_binary_header = _LINE_END.split(head)[0].count("\0") > 1
    has_control_codes = len(_CONTROL.findall(head)) > len(head) / 100
    # UTF-16 that is mostly not Latin has few zero bytes, but one beside each line feed.
    is_wide = max(head.count("\0\n"), head.count("\n\0")) > head.count("\n") / 2
    return has_binary_header or has_control_codes or is_wide


def _without_padding(text: str, remarks: Remarks) -> str:
    """Warn of NULs, and drop those after the last line. Any other stays, so that its cell is refused."""
    line = 1 + len(_LINE_END.findall(text, 0, text.index("\0")))
    count = text.count("\0")
    remarks.caution(
        f"Line {line} holds a NUL character ({count:,} in the file). "
        "If the file was damaged, rows may be lost there."
    )
    unpadded = text.rstrip("\0")
    return unpadded if unpadded.endswith(("\n", "\r")) else text


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-32 or UTF-16 from the first bytes of a file."""
    # UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 still shows: one of the two bytes of a digit or a delimiter is zero.
    first, second = head[::2].count(0), head[1::2].count(0)
    # NULs that pad a cell or the file fall on both bytes alike.
    if first + second > len(head) / 4 and max(first, second) > 4 * min(first, second):
        return "utf-16-le" if second > first else "utf-16-be"
    return None


def check_encoding(encoding: str) -> str:
    """Return the name, if it is that of a text encoding."""
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"{option('encoding')}: there is no encoding {encoding!r}") from None
    return encoding


def tell_of_windows(remarks: Remarks) -> None:
    # Code pages agree on digits and delimiters, so a wrong guess can only garble names.
    remarks.guess(
        "The file is not UTF-8 and was read as Windows-1252. "
        f"If names look wrong, give {option('encoding')}"
    )


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(check_encoding(encoding))
    except UnicodeDecodeError as error:
        raise ValueError(
            f"the file is not {encoding} text (byte {error.start}); give {option('encoding')}"
        ) from None


def _decode_utf8_or_windows(content: bytes, remarks: Remarks) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode(WINDOWS, "backslashreplace")
    if not _is_binary(text):
        tell_of_windows(remarks)
    return text
