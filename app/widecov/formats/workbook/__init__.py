"""Workbooks: xlsx, xlsb, xls and ods."""

from widecov.formats.workbook.reader import OLD_EXCEL_MAGIC, read

__all__ = ["OLD_EXCEL_MAGIC", "read"]
