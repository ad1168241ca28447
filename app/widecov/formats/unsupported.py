"""Recognising files that no reader takes, so that the refusal can name them and say what to do."""

import re

from widecov.errors import UnsupportedTypeError

_EXPORT = "Export the matrix and send that."
_COPY = "Copy its table into a spreadsheet, check the numbers, and send that as .xlsx or CSV."

# By the pattern of their first bytes: what such files are, and how to get a table out of one.
_FILES = {
    rb"MATLAB (5\.0|7\.3)": ("a MATLAB file", f"{_EXPORT} In MATLAB: writematrix(X, 'data.csv')"),
    rb"# Created by Octave.*complex matrix\n": (
        "a complex matrix from Octave's `save`",
        "Export it and send that: csvwrite('data.csv', X)",
    ),
    rb"\x89HDF\r\n\x1a\n": (
        "an HDF5 file (as are NetCDF 4, h5ad, loom and BIOM 2)",
        f"{_EXPORT} In Python: numpy.save('data.npy', h5py.File('file.h5')['NAME'][:]). For BIOM: "
        "biom convert -i table.biom -o table.tsv --to-tsv",
    ),
    rb"CDF[\x01\x02\x05]": (
        "a NetCDF file",
        f"{_EXPORT} In Python: "
        "xarray.open_dataset('file.nc')['NAME'].to_pandas().to_csv('data.csv')",
    ),
    rb"X\n\0\0\0|RDX[23]\n": ("an R data file", f"{_EXPORT} In R: write.csv(X, 'data.csv')"),
    rb"\$FL[23]@\(#\)|.{40}ASCII SPSS PORT FILE": (
        "an SPSS file",
        f"{_EXPORT} In SPSS: SAVE TRANSLATE /OUTFILE='data.csv' /TYPE=CSV /FIELDNAMES. In Python: "
        "pandas.read_spss('file.sav').to_csv('data.csv', index=False)",
    ),
    # Before Stata 13: the release, the byte order, a 1 and a spare byte.
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": (
        "a Stata file",
        f"{_EXPORT} In Stata: export delimited data.csv. In Python: "
        "pandas.read_stata('file.dta').to_csv('data.csv', index=False)",
    ),
    rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*|\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf": (
        "a SAS file",
        f"{_EXPORT} In SAS: proc export data=NAME outfile='data.csv' dbms=csv; run; In Python: "
        "pandas.read_sas('file.xpt').to_csv('data.csv', index=False)",
    ),
    rb"%PDF-\d": ("a PDF document", _COPY),
    rb"\x89PNG\r\n": ("a PNG picture", _COPY),
    rb"\xff\xd8\xff[\xc0-\xfe]": ("a JPEG picture", _COPY),
    rb"GIF8[79]a": ("a GIF picture", _COPY),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF picture", _COPY),
    rb"BM....\0\0\0\0..\0\0": ("a BMP picture", _COPY),
    rb"RIFF....WEBP": ("a WebP picture", _COPY),
    rb"\0\0\0.ftyp(hei[cx]|mif1|avif)": ("a HEIC or AVIF picture", _COPY),
}
_SIGNATURES = {re.compile(pattern, re.DOTALL): about for pattern, about in _FILES.items()}


def refuse_unsupported_file(body: bytes) -> None:
    """Refuse a file of a statistics program, a document or a picture, saying which it is."""
    for signature, (name, remedy) in _SIGNATURES.items():
        if signature.match(body, 0, 4096):
            raise UnsupportedTypeError(
                "unsupported_media_type", f"This is {name}, which cannot be read. {remedy}"
            )
