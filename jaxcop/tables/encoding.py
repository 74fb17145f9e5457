"""Turn the bytes of a text table into text, finding the encoding if it is not given."""

import codecs
import unicodedata

from jaxcop.fitting.columns.advice import option
from jaxcop.tables.remarks import Remarks

WINDOWS = "cp1252"
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"


def decode(content: bytes, encoding: str | None, remarks: Remarks) -> str:
    """Return the text of a table."""
    if encoding is None:
        encoding = _wide_encoding(content[:4096])
    text = _decode_as(content, encoding) if encoding else _decode_utf8_or_windows(content, remarks)
    if "\0" in text:
        raise ValueError(
            f"the file is not a table in a known format; if it is text, give {option('encoding')}"
        )
    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    # An accent may be stored with its letter or after it. Both must give the same level.
    return unicodedata.normalize("NFC", text)


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-32 or UTF-16 from the first bytes of a file."""
    # UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 still shows: one of the two bytes of a digit or a delimiter is zero.
    if head.count(0) > len(head) / 4:
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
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
    if "\0" not in text:
        tell_of_windows(remarks)
    return text
