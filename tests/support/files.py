"""One small table in every format."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import scipy.io
import scipy.sparse
import xlwt

from tests.support.data import gaussian, npy, npz

NAMES = ["alpha", "béta", "gamma", "delta"]
VALUES = np.round(gaussian(9, 4) * 900, 2)
FRAME = pd.DataFrame(VALUES, columns=NAMES)
DATES = pd.date_range("2024-01-29", periods=9, name="when")
XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
ODS = "application/vnd.oasis.opendocument.spreadsheet"


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def old_workbook(rows):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(buffer)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def tarred(content):
    buffer, member = io.BytesIO(), tarfile.TarInfo("data")
    member.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def ods(rows, repeats=1):
    """With its last row that many times, and that many of each cell there."""

    def cell(value, times):
        start = f'<table:table-cell table:number-columns-repeated="{times}" office:value-type='
        if isinstance(value, str):
            return f'{start}"string"><text:p>{value}</text:p></table:table-cell>'
        return f'{start}"float" office:value="{value}"/>'

    counts = [1] * (len(rows) - 1) + [repeats]
    table = "".join(
        f'<table:table-row table:number-rows-repeated="{times}">'
        + "".join(cell(value, times) for value in row)
        + "</table:table-row>"
        for row, times in zip(rows, counts, strict=True)
    )
    content = (
        '<office:document-content><office:body><office:spreadsheet><table:table table:name="data">'
        f"{table}</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    return zipped({"mimetype": ODS, "META-INF/manifest.xml": "<a/>", "content.xml": content})


def matrix_market(matrix, **options):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, **options)
    return buffer.getvalue()


PACKERS = {
    "gzip": lambda content: gzip.compress(content, mtime=0),
    "bzip2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped({"data": content, "__MACOSX/._data": "clutter"}),
    "tar.gz": lambda content: gzip.compress(tarred(content), mtime=0),
}


def arrow(table, writer=pa.ipc.new_stream, compression=None):
    buffer, options = io.BytesIO(), pa.ipc.IpcWriteOptions(compression=compression)
    with writer(buffer, table.schema, options=options) as open_writer:
        open_writer.write_table(table)
    return buffer.getvalue()


def form(**parts):
    """A multipart body and its type."""
    body = b""
    for name, content in parts.items():
        body += b'--cut\r\nContent-Disposition: form-data; name="%s"\r\n\r\n' % name.encode()
        body += content + b"\r\n"
    return body + b"--cut--\r\n", "multipart/form-data; boundary=cut"


_TABLE = pa.Table.from_pandas(FRAME)
BODIES = {
    "json": (json.dumps({"data": VALUES.tolist()}).encode(), "application/json"),
    "json, bare": (json.dumps(VALUES.tolist(), indent=1).encode(), "application/json"),
    "json records": (FRAME.to_json(orient="records").encode(), "application/json"),
    "json columns": (b'{"data": %s}' % FRAME.to_json().encode(), "application/json"),
    "json split": (FRAME.to_json(orient="split").encode(), "application/json"),
    "json utf-16": (json.dumps({"data": VALUES.tolist()}).encode("utf-16"), "application/json"),
    "npy": (npy(VALUES), "application/x-npy"),
    "npy fortran, big-endian": (npy(np.asfortranarray(VALUES.astype(">f8"))), "application/x-npy"),
    "npy long double": (npy(VALUES.astype(np.longdouble)), "application/x-npy"),
    "npz": (npz(data=VALUES), "application/x-npz"),
    "npz compressed, unnamed": (npz(True, arr_0=VALUES), "application/x-npz"),
    "csv": (FRAME.to_csv(index=False).encode(), "text/csv"),
    "csv dated": (FRAME.set_index(DATES).to_csv(sep=";", decimal=",").encode(), "text/csv"),
    "tsv": (FRAME.to_csv(sep="\t").encode(), "text/tab-separated-values"),
    "xlsx": (workbook(data=[NAMES, *VALUES.tolist()]), XLSX),
    "arrow stream": (arrow(_TABLE), "application/vnd.apache.arrow.stream"),
    "feather": (arrow(_TABLE, pa.ipc.new_file, "lz4"), "application/vnd.apache.arrow.file"),
    "parquet": (FRAME.set_index(DATES).to_parquet(), "application/vnd.apache.parquet"),
    "multipart": form(data=npy(VALUES)),
}
_ROWS, _CSV = [NAMES, *VALUES.tolist()], BODIES["csv"][0]
LONG = FRAME.set_index(DATES).rename_axis(columns="ticker").stack().rename("return").reset_index()
FIELD_BODIES = {
    **{name: (pack(_CSV), "text/csv") for name, pack in PACKERS.items()},
    "json lines": (FRAME.to_json(orient="records", lines=True).encode(), "application/x-ndjson"),
    "json, any name": (json.dumps({"X": VALUES.tolist()}).encode(), "application/json"),
    "npz, any name": (npz(returns=VALUES), "application/x-npz"),
    "xls": (old_workbook(_ROWS), "application/vnd.ms-excel"),
    "ods": (ods(_ROWS), ODS),
    "mtx": (matrix_market(VALUES), "text/x-matrix-market"),
    "mtx sparse": (matrix_market(scipy.sparse.coo_array(VALUES)), "text/x-matrix-market"),
    "arrow lists": (arrow(pa.table({"x": VALUES.tolist()})), ""),
    "arrow fixed lists": (
        arrow(pa.table({"x": pa.FixedSizeListArray.from_arrays(VALUES.ravel(), 4)})),
        "",
    ),
    "arrow dictionaries": (
        arrow(pa.table({name: _TABLE[name].dictionary_encode() for name in NAMES})),
        "",
    ),
    "long csv": (LONG.to_csv(index=False).encode(), "text/csv"),
    "long parquet": (LONG.astype({"ticker": "category"}).to_parquet(), ""),
    "long json": (LONG.to_json(orient="records", date_format="iso").encode(), ""),
    "gct": (
        b"#1.2\n9\t4\n"
        + FRAME.set_index([[f"g{k}" for k in range(9)], np.arange(9) * 7.5])
        .rename_axis(["Name", "Description"])
        .to_csv(sep="\t")
        .encode(),
        "",
    ),
    "geo": (
        b'!Series_title\t"A"\n!Sample_age\t1\t2\t3\t4\n!series_matrix_table_begin\n'
        + FRAME.set_axis(range(70, 7, -7)).rename_axis("ID_REF").to_csv(sep="\t").encode()
        + b"!series_matrix_table_end\n",
        "",
    ),
}
