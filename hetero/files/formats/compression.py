"""What a compressed file holds."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

ZIP = b"PK\x03\x04"
_MOST_LAYERS = 3


def unpacked(content: bytes) -> bytes:
    """Undoes gzip, bzip2, xz and a zip archive of one file. A workbook is an archive of several."""
    for _ in range(_MOST_LAYERS):
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", content):
            content = bz2.decompress(content)
        elif content.startswith(b"\xfd7zXZ\x00"):
            content = lzma.decompress(content)
        elif len(names := zipped_files(content)) == 1:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                content = archive.read(names[0])
        else:
            break
    return content


def zipped_files(content: bytes) -> list[str]:
    """Without folders, and without what macOS adds. Empty for anything but a zip archive."""
    if not content.startswith(ZIP):
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
    return [name for name in names if not (name.endswith(("/", ".DS_Store")) or name.startswith("__MACOSX/"))]
