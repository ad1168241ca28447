"""One small table in every format."""

import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa

from tests.support.data import gaussian, npy, npz

NAMES = ["alpha", "béta", "gamma", "delta"]
VALUES = np.round(gaussian(9, 4) * 900, 2)
FRAME = pd.DataFrame(VALUES, columns=NAMES)
DATES = pd.date_range("2024-01-29", periods=9, name="when")
XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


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
