"""The trace reader gives the clean file's result for each way of saving it, or names the cause."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from aoitorch.errors import InputError, TooLargeError
from aoitorch.traces import columns, read_trace

RSSI = np.round(-70 + 10 * np.log10(np.random.default_rng(0).exponential(size=120)), 1)
POWER = 10 ** (RSSI / 10)
GAINS = POWER / POWER.mean()


def lines(template, values=RSSI):
    """`template` once per reading: {t} counts, {x} has a decimal point, {c} a decimal comma."""
    return "".join(
        template.format(t=t, x=x, c=str(x).replace(".", ",")) + "\n" for t, x in enumerate(values)
    )


def inserted(text, line, at=50):
    rows = text.splitlines(keepends=True)
    return "".join([*rows[:at], line + "\n", *rows[at:]])


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def mat(variables, **options):
    buffer = io.BytesIO()
    savemat(buffer, variables, **options)
    return buffer.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("trace.csv", text)
    return buffer.getvalue()


BODY = lines("{t},{x}")
CSV = "time,rssi\n" + BODY
SPACED = lines("  {t:4}   {x}")
RECORDS = [{"time": t, "rx": {"rssi": x}} for t, x in enumerate(RSSI.tolist())]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
SHEET = [["time", "rssi"], *([t, x] for t, x in enumerate(RSSI.tolist()))]
MATRIX = np.column_stack([np.arange(len(RSSI)), RSSI])


SAME = {
    "clean": (CSV, "rssi"),
    "by number": (CSV, 2),
    "by number as text": (CSV, "2"),
    "case and spaces": ("time, RSSI \n" + BODY, " rssi"),
    "no header": (lines("{t}.5,b827eb,{x}"), 3),
    "only numeric column": ("when,rssi\n" + lines("2024-01-31 10:{t},{x}"), None),
    "one column": (lines("{x}"), None),
    "one column, name with spaces": ("Signal strength\n" + lines("{x}"), "signal strength"),
    "other separator inside cells": ("t,rssi,heard\n" + lines("{t},{x},1|{t}|6"), 2),
    "one row": (",".join(map(str, RSSI)), None),
    **{
        encoding: (CSV.encode(encoding), "rssi")
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{
        encoding: (CSV.replace("rssi", name).encode(encoding), name)
        for encoding, name in {"cp1252": "Stärke", "cp1251": "Сигнал", "gbk": "信号"}.items()
    },
    "decomposed accent": (CSV.replace("rssi", "Sta\u0308rke"), "Stärke"),
    "crlf": (CSV.replace("\n", "\r\n"), "rssi"),
    "cr": (CSV.replace("\n", "\r"), "rssi"),
    **{f"separator {mark!r}": (CSV.replace(",", mark), "rssi") for mark in (*";\t| ", ", ")},
    "aligned": ("time   rssi\n" + SPACED, "rssi"),
    "aligned with units": ("Time (s)  RSSI (dBm)\n" + SPACED, "rssi (dbm)"),
    "aligned with tabs": ("t\trssi\n" + lines("{t}\t{x}").replace("1\t", "1\t\t"), "rssi"),
    "decimal comma": ("time;rssi\n" + lines("{t},5;{c}"), "rssi"),
    "decimal comma, spaces": ("t rssi\n" + lines("{t},5 {c}"), "rssi"),
    "decimal comma, quoted": ("time,rssi\n" + lines('{t},"{c}"'), "rssi"),
    "decimal comma, one column": ("rssi\n" + lines("{c}"), "rssi"),
    "quotes": ('"time","rssi"\n' + lines('"{t}","{x}"'), "rssi"),
    "line break in a cell": ("note,rssi\n" + lines('"a\nb",{x}'), "rssi"),
    "typographic minus": (CSV.replace("-", "−"), "rssi"),
    "unit in cells": ("time,rssi\n" + lines("{t},{x} dBm"), "rssi"),
    "title": ("Office, day 2\n\n" + CSV, "rssi"),
    "metadata": ("Device,X1\nChannel,11\nwhen,rssi\n" + lines("10:{t},{x}"), "rssi"),
    "numeric metadata": ("2400,20\n" + CSV, "rssi"),
    "sep line": ("sep=;\n" + CSV.replace(",", ";"), 2),
    "units row": ("time,rssi\ns,dBm\n" + BODY, "rssi"),
    "comments": ("# bench A\n" + inserted(CSV, "% moved, then on"), 2),
    "trailing comment": (SPACED.replace("\n", " # moved\n", 1), 2),
    "header in a comment": ("# time rssi\n" + SPACED, "rssi"),
    "blank rows": (inserted(CSV, "  \n") + ",\n\n", "rssi"),
    "trailing separator": ("time,rssi\n" + lines("{t},{x},"), "rssi"),
    "repeated header": (inserted(CSV, "time,rssi"), "rssi"),
    "bracketed times": (lines("[10:{t}] {x}"), None),
    "json list": (json.dumps(RSSI.tolist()), None),
    "json records": (json.dumps({"n": 1, "data": RECORDS}, indent=1), "data.rx.rssi"),
    "json end of path": (json.dumps({"data": RECORDS}).encode("utf-16"), "RX.rssi"),
    "json columns": (json.dumps({"rssi": dict(enumerate(map(str, RSSI)))}), None),
    "json matrix": (json.dumps(MATRIX.tolist()), 2),
    "json lines": ("// log\n" + JSON_LINES, "rx.rssi"),
    "npy vector": (npy(RSSI[None]), None),
    "npy matrix": (npy(MATRIX), 2),
    "npy records": (npy(np.rec.fromarrays(MATRIX.T, names="time,rssi")), "rssi"),
    "mat vector": (mat({"rate": 5, "note": "x", "rssi": RSSI}, do_compression=True), None),
    "mat matrix": (mat({"log": MATRIX}), "log.2"),
    "mat struct": (mat({"run": {"time": MATRIX[:, 0], "rssi": RSSI}}), "run.rssi"),
    "xlsx": (xlsx(data=[["Office"], [], *SHEET]), "rssi"),
    "xlsx later sheet": (xlsx(notes=[["rate", 5]], data=SHEET), 2),
    "xlsx named sheet": (xlsx(a=SHEET[:50], b=SHEET), "b!rssi"),
}


@pytest.mark.parametrize("kind", SAME)
def test_variant_reads_as_the_clean_file(read, kind):
    trace = read(*SAME[kind])
    np.testing.assert_allclose(trace.gains, GAINS, rtol=1e-12)
    assert (trace.low, trace.high) == (RSSI.min(), RSSI.max())
    assert (trace.rows_dropped, trace.warnings) == (0, ())


DOUBLES_TO_UNKNOWN = (b"rssi\x09\0", b"rssi\x00\0")  # crashes SciPy's parser
REJECTED = {
    "several columns": (CSV, None, r"channel.column.*1 \('time'\), 2 \('rssi'\)"),
    "column that starts late": ("t,rssi\n" + "1,\n" * 1500 + BODY, None, r"2 \('rssi'\)"),
    "unknown name": (CSV, "snr", "'snr' is not in the file"),
    "name without header": (BODY, "rssi", "needs a header"),
    "number zero": (CSV, 0, "from 1 to 2"),
    "boolean column": (CSV, True, "channel.column must be"),
    "twin names": ("rssi,rssi\n" + BODY, "rssi", "fits columns"),
    "word": (inserted(CSV, "7,timeout"), 2, "row 51 has 'timeout'.*channel.missing"),
    "word first": (inserted(CSV, "7,timeout", 1), 2, "row 2 has 'timeout'"),
    "word under the name": ("rssi\ntimeout\n" + lines("{x}"), "rssi", "row 2 has 'timeout'"),
    "spreadsheet error first": ("rssi\n#DIV/0!\n" + lines("{x}"), 1, "row 2 has '#DIV/0!'"),
    "underscore": (inserted(CSV, "7,1_0"), 2, "'1_0'"),
    "infinity": (inserted(CSV, "7,-inf"), 2, "-inf.*channel.missing"),
    "extra cell": (inserted(CSV, "7,-70,5"), 2, "row 51.*3 cells, not 2"),
    "gap in aligned text": (inserted(SPACED, "-70"), 1, "row 51.*1 cells, not 2"),
    "open quote": (inserted(CSV, '"7,-70'), 2, "quote"),
    "totals": (CSV + "Mean,-71.2\n", "rssi", "summary"),
    "one or two columns": (lines("{c}"), None, "decimal comma or two columns"),
    "thousands": ("t;rssi\n" + lines("{t};{x}", ["987", "1,234"] * 20), 2, "thousands"),
    "too few": ("rssi\n" + lines("{x}", RSSI[:5]), None, "at least 20.*has 5"),
    "header only": ("time,rssi\n", "rssi", "too few"),
    "constant": ("-70\n" * 50, None, "constant"),
    "empty": (b"", None, "empty"),
    "junk": (np.random.default_rng(0).bytes(4000), None, "binary"),
    "gzip": (b"\x1f\x8b\x08", None, "unpack"),
    "zip": (zipped(CSV), None, "not a workbook"),
    "xls": (b"\xd0\xcf\x11\xe0", None, "save it as plain .xlsx"),
    "two sheets": (xlsx(a=SHEET, b=SHEET), "rssi", "'a!rssi'"),
    "cut xlsx": (xlsx(a=SHEET)[:900], 2, "damaged"),
    "cut mat": (mat({"rssi": RSSI})[:400], None, "damaged"),
    "mat with an unknown type": (mat({"rssi": RSSI}).replace(*DOUBLES_TO_UNKNOWN), None, "damaged"),
    "cut npy": (npy(RSSI)[:400], None, "damaged"),
    "cut json": (JSON_LINES[:-9], "rssi", "line 120.*JSON"),
    "deep json": ("[" * 100_000, None, "damaged"),
    "json word": (JSON_LINES + '{"rx": {"rssi": true}}', "rssi", "row 121 has 'True'"),
    "mat v7.3": (b"MATLAB 7.3 MAT-file", None, "-v7"),
    "pickle": (npy(RSSI.astype(object)), None, "pickled"),
    "three axes": (npy(RSSI.reshape(2, 2, 30)), None, r"\(2, 2, 30\)"),
    "complex as db": (npy(RSSI * 1j), None, "channel.unit=amplitude"),
    "control characters": ("t,\x1b[2J\x9b\u202ex\n" + BODY, None, r"\\x1b"),
}


@pytest.mark.parametrize("kind", REJECTED)
def test_bad_file_names_the_cause_in_one_line(read, kind):
    content, column, cause = REJECTED[kind]
    with pytest.raises(InputError, match=cause) as caught:
        read(content, column)
    assert str(caught.value).isprintable()


WARNED = {
    "pile of zeros": (lines("{x}", [*RSSI, *[0] * 60]), None, "0 (60 of 180"),
    "lone sentinel": (lines("{x}", [*RSSI, -999]), None, "-999 (1 of 121"),
    "correlation": (lines("{x}", np.repeat(RSSI, 8)), None, "lag-1"),
    "counter": (CSV, "time", "never decrease"),
    "linear as db": (lines("{x}", GAINS), None, "channel.unit"),
    "short trace": (lines("{x}", RSSI[:30]), None, "longer trace"),
    "short row": (CSV + "121\n", "rssi", "row 122"),
    "reading in a comment": (inserted(CSV, "#7,-70"), "rssi", "row 51"),
    "skipped row": ("Channel,11\n" + BODY, 2, "row 1"),
    "remark in the first row": ("about -70\n" + lines("{x}"), None, "row 1"),
    "unquoted decimal comma": ("t,rssi\n" + lines("{t},{c}"), 2, "row 1"),
    "assumed decimal comma": ("Office\n" + lines("{c}"), None, "decimal commas"),
    "wide matrix": (npy(MATRIX.T), 2, "rows were read as the columns"),
}


@pytest.mark.parametrize("kind", WARNED)
def test_doubtful_file_warns(read, kind):
    content, column, phrase = WARNED[kind]
    assert any(phrase in warning for warning in read(content, column).warnings)


@pytest.mark.parametrize("cell", ["", '""', "NaN", "-", "n/a", "#N/A", "0.0", "LOST", "-inf"])
@pytest.mark.parametrize("at", [1, 50])
def test_cell_without_a_reading_is_counted(read, cell, at):
    trace = read(inserted(CSV, f"7,{cell}", at), missing=[0, "lost", "-inf"])
    np.testing.assert_allclose(trace.gains, GAINS)
    assert (trace.rows_dropped, trace.warnings) == (1, ())


@pytest.mark.parametrize(
    "content",
    [
        CSV + "7\n",
        JSON_LINES + '{"time": 7}',
        xlsx(data=[*SHEET, [7]]),
        npy(np.rec.fromarrays([np.append(RSSI, -99.9).astype(np.float32)], names="rssi")),
    ],
    ids=["csv", "json", "xlsx", "single precision"],
)
def test_absent_reading_is_counted_in_each_format(read, content):
    trace = read(content, missing=[-99.9])
    np.testing.assert_allclose(trace.gains, GAINS, rtol=1e-5)
    assert trace.rows_dropped == 1


def test_long_file_keeps_its_order_and_row_numbers(read):
    long = CSV + BODY * 29
    np.testing.assert_allclose(read(long).gains, np.tile(GAINS, 30))
    with pytest.raises(InputError, match="row 3001 has 'x'"):
        read(inserted(long, "7,x", 3000))


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        (RSSI + 5000, "db"),
        (GAINS * 1e307, "linear"),
        (np.sqrt(GAINS) * 1e200, "amplitude"),
        (np.sqrt(GAINS) * np.exp(1j * RSSI), "amplitude"),
    ],
)
def test_units_agree_without_overflow(read, values, unit):
    np.testing.assert_allclose(read(npy(values), None, unit).gains, GAINS)


@pytest.mark.parametrize("unit", ["linear", "amplitude", "dbw", None])
def test_wrong_unit_names_the_key(read, unit):
    with pytest.raises(InputError, match=r"channel\.unit"):
        read(CSV, unit=unit)


def test_column_is_reported_as_the_file_has_it(read):
    assert read("time, RSSI\n" + BODY, 2).column == "RSSI"
    assert read("time,rssi\ns,dBm\n" + BODY, 2).column == "rssi"
    assert read(BODY, 2).column == "column 2"


def test_mat_version_4_is_known_by_its_extension(read):
    np.testing.assert_allclose(read(mat({"rssi": RSSI}, format="4"), name="a.mat").gains, GAINS)


@pytest.mark.parametrize(("name", "cause"), [("", "folder"), ("absent.csv", "no such file")])
def test_path_that_is_not_a_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"channel.path.*{cause}"):
        read_trace(tmp_path / name, None, "db")


@pytest.mark.parametrize(
    "content",
    [CSV, JSON_LINES, npy(RSSI), mat({"rssi": RSSI}), xlsx(a=SHEET)],
    ids=["text", "json", "npy", "mat", "xlsx"],
)
@pytest.mark.parametrize("limit", ["bytes", "rows"])
def test_size_limits(read, monkeypatch, content, limit):
    if limit == "rows":
        monkeypatch.setattr(columns, "MAX_ROWS", 100)
    else:
        monkeypatch.setattr(columns, "MAX_MEGABYTES", dict.fromkeys(columns.MAX_MEGABYTES, 1e-4))
    with pytest.raises(TooLargeError, match="past the limit"):
        read(content)


def test_import_loads_no_heavy_library():
    code = "import sys, aoitorch.traces; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "pandas", "scipy", "openpyxl"} & set(loaded)
