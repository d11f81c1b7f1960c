"""The lines of a format file, and the tokens of a line."""

import codecs
import re

from ...failure import Failure
from ...report import bytes_of, name_of
from ..kinds import UTF16_MARKS

_SPACE = b" \t\v\f\r"
_ESCAPE = rb"\\(?:[0-7]{1,3}|x[0-9a-fA-F]{1,2}|u[0-9a-fA-F]{1,7}|.)"
_NAMED = dict(zip(b"abefnrtv", b"\a\b\x1b\f\n\r\t\v", strict=True))


def lines(text: bytes) -> list[bytes]:
    if text.startswith(UTF16_MARKS):
        raise Failure("it is UTF-16: save it as UTF-8")
    return text.removeprefix(codecs.BOM_UTF8).split(b"\n")


def _unescaped(match: re.Match[bytes]) -> bytes:
    kind = match[0][1:2]
    digits = match[0][2:]
    try:
        if match[0] == b'"':
            return b""
        if kind in b"01234567":
            return bytes([int(kind + digits, 8)])
        if digits:
            return bytes([int(digits, 16)]) if kind == b"x" else chr(int(digits, 16)).encode()
    except ValueError:
        raise Failure(f"the escape {match[0].decode()} is out of range") from None
    return bytes([_NAMED.get(kind[0], kind[0])])


def tokens(line: bytes, has_quoting: bool) -> list[str]:
    """Splits a line into tokens. Versions before 6 have neither quotes nor escapes."""
    quoted = rb'(?:\\.|"(?:\\.|[^"\\])*"|[^\s"\\#])+'
    line = line.rstrip(b"\r")
    pattern, found, at = re.compile(quoted if has_quoting else rb"[^\s#]+", re.S), [], 0
    if b"\r" in line.strip():
        raise Failure("it has a carriage return within it: lines must end with a line feed")
    while at < len(line):
        if line[at] in _SPACE:
            at += 1
        elif line[at : at + 1] == b"#":
            break
        elif match := pattern.match(line, at):
            token = (
                re.sub(b'"|' + _ESCAPE, _unescaped, match[0], flags=re.S)
                if has_quoting
                else match[0]
            )
            if b"\0" in token:
                raise Failure("it has a zero byte: if the file is UTF-16, save it as UTF-8")
            found.append(name_of(token))
            at = match.end()
        else:
            raise Failure("a quotation mark is not closed, or the line ends in a backslash")
    return found


def line_of(words: list[str]) -> bytes:
    """A line that has these tokens."""
    encoded = map(bytes_of, words)
    escaped = (re.sub(rb'[\0- "#\\]', lambda odd: b"\\x%02x" % odd[0][0], each) for each in encoded)
    return b" ".join(each or b'""' for each in escaped)
