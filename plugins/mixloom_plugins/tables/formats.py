"""What a file is, by its first bytes. One that is no table is named, and never read as text."""

import codecs
import re
import zipfile
from pathlib import Path

from mixloom.kit import ModelError

START = 4096
"""The number of bytes by which a file is judged."""

_AS_CSV = "Save the table as CSV."
_FROM_R = "In R, save the table with write.csv."
_UNPACK = "Unpack it first."
_OTHER_FORMATS = [
    (rb"RD[ABX][23]\n", "an R workspace (.RData)", _FROM_R),
    (
        rb"X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n(197888|131840)\n",
        "an R object (.rds)",
        _FROM_R,
    ),
    (rb"\$FL[23]@\(#\)", "an SPSS file (.sav)", _AS_CSV),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", "a Stata file (.dta)", _AS_CSV),
    (rb"\x00{12}\xc2\xea\x81\x60", "a SAS file (.sas7bdat)", _AS_CSV),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file (.xpt)", _AS_CSV),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file (.mat)", _AS_CSV),
    (rb"\x89HDF\r\n", "an HDF5 file", _AS_CSV),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _AS_CSV),
    (
        rb"ARROW1\x00\x00|FEA1\x00|\xff{4}..\x00\x00",
        "a Feather (Arrow) file",
        "Save it as Parquet or CSV.",
    ),
    (rb"Obj\x01", "an Avro file", "Save it as Parquet or CSV."),
    (rb"SQLite format 3\x00", "an SQLite database", _AS_CSV),
    (rb"\x80[\x02-\x05]", "a Python pickle", _AS_CSV),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html\b|table\b)", "an HTML page", _AS_CSV),
    (rb"(\xef\xbb\xbf)?<\?xml ", "an XML document", _AS_CSV),
    (rb"%PDF-\d", "a PDF document", _AS_CSV),
    (rb"\x89PNG\r\n", "a PNG image", _AS_CSV),
    (rb"\xff\xd8\xff", "a JPEG image", _AS_CSV),
    (rb"GIF8[79]a", "a GIF image", _AS_CSV),
    (rb"II\*\x00|MM\x00\*", "a TIFF image", _AS_CSV),
    (rb"BM.{4}\x00{4}", "a BMP image", _AS_CSV),
    (rb"RIFF.{4}WEBP", "a WebP image", _AS_CSV),
    (rb".{257}ustar[\x00 ][0 ][0\x00]", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", _UNPACK),
]
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x15]")  # PAR1 alone could be a column's name
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_MOST_CONTROLS = 0.02  # their share of text; they are 8% of random bytes
_WIDE_ENCODINGS = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")


def is_parquet(start: bytes) -> bool:
    return bool(_PARQUET.match(start))


def is_workbook(path: Path, start: bytes) -> bool:
    """Any other zip archive is refused."""
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return start.startswith(b"\xd0\xcf\x11\xe0")
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise ModelError(f"{path.name} is a damaged workbook or zip archive.") from None
    if any(name.lower().startswith("xl") and "workbook." in name.lower() for name in names):
        return True
    if "content.xml" in names:
        return True
    if names and all(name.endswith(".npy") for name in names):
        raise _refusal(path, "an archive of numpy arrays (.npz)", "Save one with np.save.")
    if "word/document.xml" in names:
        raise _refusal(path, "a Word document", _AS_CSV)
    raise _refusal(path, "a zip archive", _UNPACK)


def refuse_other_formats(path: Path, start: bytes) -> None:
    for signature, what, advice in _OTHER_FORMATS:
        if re.match(signature, start, re.DOTALL):
            raise _refusal(path, what, advice)


def refuse_binary_data(path: Path, start: bytes) -> None:
    if start and not any(_is_text(start, each) for each in ("latin-1", *_WIDE_ENCODINGS)):
        raise _refusal(path, "binary data of an unknown format", _AS_CSV)


def _is_text(start: bytes, encoding: str) -> bool:
    text = codecs.decode(start, encoding, "replace").rstrip("\x00")
    # Nearly any pair of bytes is some character, so wide text needs a mark or some ASCII too.
    has_ascii = 4 * len(text.encode("ascii", "ignore")) >= len(text)
    is_likely = encoding not in _WIDE_ENCODINGS or text.startswith("\ufeff") or has_ascii
    return is_likely and len(_CONTROL.findall(text)) < _MOST_CONTROLS * len(text)


def _refusal(path: Path, what: str, advice: str) -> ModelError:
    return ModelError(f"{path.name} is {what}, which read_table cannot read. {advice}")
