"""Writes the .xls file and the SAS catalog of test_formats.py. Run in this folder; it needs xlwt."""

import ctypes
from datetime import date, timedelta
from pathlib import Path

import xlwt
from pyreadstat import _readstat_writer

ROWS = [
    ("4", 4.5, 1, "Zürich"),
    ("01", 1.5, 1, "Zürich"),
    ("6", 7.75, 0, "Zürich"),
    ("1", 2.25, 0, "Bern"),
    ("001", 3.0, 1, "Bern"),
    ("5", 6.0, 1, "Bern"),
]
FORMATS = {"ARMF": {1: "Zürich", 2: "Bern"}, "DIEDF": {0: "alive", 1: "dead"}}


def write_xls():
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    book.add_sheet("Notes").write(0, 0, "Nothing here")
    sheet = book.add_sheet("Data")
    sheet.write_merge(0, 0, 0, 5, "Study 7")
    for column, name in enumerate(["id", "time", "event", "arm", "start", "end"]):
        sheet.write(1, column, name)
    for row, (subject, time, event, _) in enumerate(ROWS, 2):
        for column, value in enumerate([subject, time, bool(event)]):
            sheet.write(row, column, value)
        sheet.write(row, 4, date(2020, 1, row), dated)
        sheet.write(row, 5, date(2020, 1, row) + timedelta(28 * time), dated)
    sheet.write_merge(2, 4, 3, 3, "Zürich")
    sheet.write_merge(5, 7, 3, 3, "Bern")
    book.save("trial.xls")


def write_catalog():
    """ReadStat can write catalogs, though pyreadstat has no call for it."""
    library, pointer = ctypes.CDLL(_readstat_writer.__file__), ctypes.c_void_p
    library.readstat_writer_init.restype = library.readstat_add_label_set.restype = pointer
    content = bytearray()

    @ctypes.CFUNCTYPE(ctypes.c_ssize_t, pointer, ctypes.c_size_t, pointer)
    def collect(data, size, _):
        content.extend(ctypes.string_at(data, size))
        return size

    writer, type_double = pointer(library.readstat_writer_init()), 5
    library.readstat_set_data_writer(writer, collect)
    for name, labels in FORMATS.items():
        own = pointer(library.readstat_add_label_set(writer, type_double, name.encode()))
        for code, text in labels.items():
            library.readstat_label_double_value(own, ctypes.c_double(code), text.encode())
    assert library.readstat_begin_writing_sas7bcat(writer, None) == 0
    assert library.readstat_end_writing(writer) == 0
    Path("formats.sas7bcat").write_bytes(content)


if __name__ == "__main__":
    write_xls()
    write_catalog()
