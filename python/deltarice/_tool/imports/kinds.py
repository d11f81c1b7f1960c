"""Tells from its first bytes what a file is.

Raw samples can match a short signature by chance, so the bytes that must follow it are checked too.
"""

import codecs
import re
import zlib

HEAD_BYTES = 1 << 16

# Formats that hold samples, or are often found beside them, and that `import` does not read.
_OTHERS = {
    "a FITS file": rb"SIMPLE  = ",
    "a ROOT file": rb"root\0[\0-\x20]",
    "a netCDF classic file": rb"CDF[\x01\x02].{4}\0\0\0[\0\x0a]|CDF\x05.{8}\0\0\0[\0\x0a]",
    "an HDF4 file": rb"\x0e\x03\x13\x01",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a TDMS file": rb"TDSm.{4}[\x68\x69]\x12\0\0",
    "an EDF or BDF file": rb"(0 {7}|\xffBIOSEMI).{160}\d\d.\d\d.\d\d",
    "a DICOM file": rb".{128}DICM",
    "a Parquet file": rb"PAR1\x15",
    "an Arrow file": rb"ARROW1",
    "an SQLite database": rb"SQLite format 3\0",
    "a FLAC file": rb"fLaC[\0\x80]\0\0\x22",
    "an Ogg file": rb"OggS\0\x02",
    "an MP3 file": rb"ID3[\x02-\x04]\0[\0\x40\x80][\0-\x7f]{4}[A-Z]{3}",
    "an AIFF file": rb"FORM.{4}AIF[FC]",
    "an AVI or WebP file": rb"RIFF.{4}(AVI |WEBP)",
    "an MP4 file": rb"\0\0\0.ftyp",
    "a PNG image": rb"\x89PNG\r\n",
    "a JPEG image": rb"\xff\xd8\xff([\xe0\xe1]..(JFIF|Exif)|\xdb\0)",
    "a GIF image": rb"GIF8[79]a",
    "a TIFF image": rb"II\*\0|MM\0\*|II\+\0\x08\0|MM\0\+\0\x08",
    "a PDF document": rb"%PDF-\d",
    "a Zstandard stream": rb"\x28\xb5\x2f\xfd",
    "an LZ4 stream": rb"\x04\x22\x4d\x18[\x40-\x7f]",
    "a 7-Zip archive": rb"7z\xbc\xaf\x27\x1c",
    "a RAR archive": rb"Rar!\x1a\x07",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a program": rb"\x7fELF[\x01\x02][\x01\x02]\x01",
}
_READABLE = {
    "npy": rb"\x93NUMPY",
    "wav": rb"(RIFF|RIFX|RF64|BW64).{4}WAVE",
    "hdf5": rb"(.{512}|.{1024}|.{2048}|.{4096}|.{8192}|.{16384}|.{32768})?\x89HDF\r\n\x1a\n",
    # With a known way of storing, and a member's name that is text.
    "zip": rb"PK\x03\x04[\0-\x3f].{3}[\0\x08\x09\x0c\x0e\x5d]\0.{16}[^\0][\0-\x03]..[^\0-\x1f]"
    rb"|PK\x05\x06\0{16}",
}

UTF16_MARKS = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE


def compression_of(head: bytes, suffix: str) -> str | None:
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", head):
        return "bzip2"
    if head.startswith(b"\xfd7zXZ\0"):
        return "xz"
    if not head.startswith(b"\x1f\x8b\x08"):
        return None
    trial = zlib.decompressobj(wbits=31)
    try:
        is_gzip = bool(trial.decompress(head, HEAD_BYTES)) or trial.eof
    except zlib.error:
        is_gzip = False
    # A file that is named as gzip and starts like it is a damaged one, and not samples.
    return "gzip" if is_gzip or suffix == ".gz" else None


def readable_kind(head: bytes) -> str | None:
    """The file's format, if it is one that `import` reads: npy, wav, hdf5 or zip."""
    return next((kind for kind, start in _READABLE.items() if re.match(start, head, re.S)), None)


def other_kind(head: bytes) -> str | None:
    """A description such as "a FITS file", for text or a format that `import` does not read."""
    named = (name for name, start in _OTHERS.items() if re.match(start, head, re.S))
    return next(named, "text" if is_text(head) else None)


def is_text(head: bytes) -> bool:
    """Whether it is text. Samples can all be printable, so it also needs lines or numbers."""
    encoding = "utf-16" if head.startswith(UTF16_MARKS) else "utf-8-sig"
    text = head.decode(encoding, "replace").strip()
    return bool(
        re.search(r"[\r\n]|\A([-+.\deE]+[ \t,;]+){3}", text)
        and not re.search(r"[\0-\x08\x0b\x0e-\x19\x1c-\x1f\x7f]", text)
        # Text in a one-byte encoding has only a few bytes that are not UTF-8.
        and 8 * text.count("\ufffd") < len(text)
    )
