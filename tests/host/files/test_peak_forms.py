"""The same peaks, saved as each tool saves them, solve to the same result."""

import codecs
import io
import re

import numpy as np
import pytest
from openpyxl import Workbook
from scipy.io import savemat

PLAN = "--length 63 --elements 5"
PAIRS = [(11963, 129303), (99068, -31735), (275, 95746), (-48268, 81960), (-70512, -7000)]
ARRAY = np.array(PAIRS)
COMPLEX = ARRAY @ [1, 1j]


def rows(template, header=None, end="\n"):
    lines = [template.format(i=i, q=q, n=n, z=n - 1) for n, (i, q) in enumerate(PAIRS, 1)]
    return end.join([*([header] if header else []), *lines]) + end


def saved(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def workbook():
    book = Workbook()
    for row in [["Bench 2"], [], [None, "I", "Q"], *([None, i, q] for i, q in PAIRS)]:
        book.active.append(row)
    book.create_sheet("Empty")
    return saved(book.save)


CLEAN = rows("{i},{q}", "i,q")
FORMS = {
    "bom.csv": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf16.txt": rows("{i}\t{q}", "I\tQ", "\r\n").encode("utf-16"),
    "utf16-unmarked.csv": CLEAN.encode("utf-16-be"),
    "utf32.csv": CLEAN.encode("utf-32"),
    "code-page.csv": ("Messung bei 20 °C\n" + CLEAN).encode("cp1252"),
    "old-mac.csv": CLEAN.replace("\n", "\r"),
    "decimal-commas.csv": rows("{i},0;{q},00", "I;Q"),
    "decimal-commas-quoted.csv": rows('"{i},0","{q},0"', "i,q"),
    "decimal-commas-blanks.txt": rows("{i},0 {q},0"),
    "declared-separator.csv": rows("{i};{q}", "sep=;\ni;q"),
    "thousands.csv": rows("{i:,.1f};{q:,.1f}", "i;q").translate(str.maketrans(",.", ".,")),
    "thousands-spaces.csv": rows("{i:,};{q:,}", "i;q").replace(",", "\u00a0"),
    "minus-sign.csv": CLEAN.replace("-", "\u2212"),
    "title.csv": "Peaks, run 3\nElements,5\n\n" + CLEAN + "End of export\n",
    "title-no-header.csv": rows("{i},{q}", "Peaks of run 3"),
    "blank-rows.csv": rows("{i},{q}\n,\n", "\ni,q"),
    "padded.csv": rows(" {i} , {q} ,,", " I , Q ,,"),
    "second-column.csv": rows(",{i},{q}", ",,\n,i,q"),
    "names.csv": rows("{q},x,{i}", "Imag,Note,Real (counts)"),
    "units-row.csv": rows("{i},{q}", "i,q\n(counts),(counts)"),
    "pandas.csv": rows("{z},{i},{q}", ",peak_i,peak_q"),
    "sorted-otherwise.csv": "\n".join(["#,i,q", *rows("{n},{i},{q}").split()[::-1]]),
    "no-header.csv": rows("{i},{q}"),
    "no-header-numbered.csv": rows("{n},{i},{q}"),
    "matlab-ascii.txt": rows("  {i: .7e}  {q: .7e}"),
    "matlab-complex.csv": rows("{i}{q:+}i"),
    "matlab-row.csv": rows("{i}{q:+}i", end=",").rstrip(","),
    "matlab-display.txt": rows("   {i}.0000 + {q}.0000i", "p =\n").replace("+ -", "- "),
    "complex-header.csv": rows("{n};{i},0{q:+},0j", "Element;Peak"),
    "complex-decimal-commas.csv": rows("{i},0{q:+},0i", "peak"),
    "numpy-header.txt": saved(np.savetxt, ARRAY[:, ::-1], header="q i"),
    "numpy-comment.txt": saved(np.savetxt, ARRAY, header="my run"),
    "numpy-complex.txt": saved(np.savetxt, COMPLEX),
    "complex.npy": saved(np.save, COMPLEX.astype(np.complex64)),
    "pairs.npy": saved(np.save, ARRAY.astype(">i4")),
    "rows.npy": saved(np.save, ARRAY.T),
    "records.npy": saved(np.save, np.array(PAIRS, dtype=[("i", int), ("q", int)])),
    "arrays.npz": saved(np.savez, q=ARRAY[:, 1], i=ARRAY[:, 0]),
    "one.mat": saved(savemat, {"p": COMPLEX, "fs": 40e6, "note": "x"}, do_compression=True),
    "named.mat": saved(savemat, {"other": np.eye(3), "peaks": ARRAY}),
    "vectors.mat": saved(savemat, {"Q": ARRAY[:, 1], "I": ARRAY[:, 0]}),
    "struct.mat": saved(savemat, {"run": {"i": ARRAY[:, 0], "q": ARRAY[:, 1]}}),
    "version-4.mat": saved(savemat, {"p": COMPLEX}, format="4"),
    "book.xlsx": workbook(),
}


def beats():
    """(i, q, valid, ready, last) on each clock, with idle cycles and a stall."""
    for index, (i, q) in enumerate(PAIRS):
        yield 99, 99, 0, 1, 0
        if index == 2:
            yield i, q, 1, 0, 0
        yield i, q, 1, 1, int(index == 4)


def vivado(names, radices, template):
    lines = [f"Sample in Buffer,Sample in Window,TRIGGER,{names}"]
    lines += [f"Radix - UNSIGNED,UNSIGNED,UNSIGNED,{radices}"] if radices else []
    for n, (i, q, valid, ready, last) in enumerate(beats()):
        words = {"iu": i % 2**18, "qu": q % 2**18, "lanes": (q % 2**24) << 24 | i % 2**24}
        words["tight"] = words["iu"] << 18 | words["qu"]
        cells = template.format(i=i, q=q, valid=valid, ready=ready, last=last, **words)
        lines.append(f"{n},{n},{int(n == 1)},{cells}")
    return "\n".join(lines) + "\n"


def chipscope(names, template):
    lines = [f"Sample in Buffer\tSample in Window\t{names}"]
    for n, (i, q, valid, ready, _) in enumerate(beats()):
        iu, qu = i % 2**18, q % 2**18
        bits = "\t".join(f"{qu << 18 | iu:036b}"[::-1])
        cells = template.format(i=i, q=q, iu=iu, qu=qu, w=qu << 18 | iu, bits=bits, v=valid & ready)
        lines.append(f"{n}\t{n}\t{cells}\t")
    return "\r\n".join(lines) + "\r\n"


OURS = "top/peaks_i[17:0],top/peaks_q[17:0],top/peaks_valid,top/peaks_ready,top/chips_valid"
FLAGS = ",{valid},{ready},1"
AXIS = "ila/s0_axis_tdata[47:0],ila/s0_axis_tvalid,ila/s0_axis_tready,ila/s0_axis_tlast,If[2:0]"
AXIS_FILE = vivado(AXIS, "HEX,HEX,HEX,HEX,HEX", '{lanes:012x},{valid},{ready},{last},"No Streams"')
BITS = "\t".join(f"/{name}<{bit}>" for name in ("peak_i", "peak_q") for bit in range(18))
PORT = "\t".join(f"DataPort[{bit}]" for bit in range(36))
EXPORTS = {
    "hex": (vivado(OURS, "HEX,HEX,HEX,HEX,HEX", "{iu:05x},{qu:05x}" + FLAGS), ""),
    "mixed": (vivado(OURS, "SIGNED,UNSIGNED,HEX,HEX,HEX", "{i},{qu}" + FLAGS), ""),
    "binary": (vivado(OURS, "BINARY,OCTAL,HEX,HEX,HEX", "{iu:018b},{qu:06o}" + FLAGS), ""),
    "no-radix-row": (vivado(OURS, None, "{iu:05x},{qu:05x}" + FLAGS), ""),
    "no-radix-row-signed": (vivado(OURS, None, "{i},{q}" + FLAGS), ""),
    "gap": (vivado("GAP," + OURS, None, "0,{iu:018b},{qu:018b}" + FLAGS), ""),
    "packed": (AXIS_FILE, "--packed-column tdata --i-half low"),
    "packed-narrow": (AXIS_FILE, "--packed-column tdata --i-half low --width 18"),
    "sliced": (AXIS_FILE, "--i-column tdata[17:0] --q-column tdata[41:24]"),
    "packed-high": (
        vivado("d[35:0],a,b", "UNSIGNED,HEX,HEX", "{tight},{valid},{ready}"),
        "--packed-column 4 --i-half high --valid-column a --valid-column b",
    ),
    "prn": (
        chipscope("/re\t/im\t/en", "{iu:05X}\t{qu:05X}\t{v}"),
        "--width 18 --valid-column en",
    ),
    "prn-signed": (chipscope("I\tQ\tvalid", "{i}\t{q}\t{v}"), ""),
    "prn-packed": (
        chipscope("data\tvalid", "{w:09X}\t{v}"),
        "--packed-column data --i-half low --radix hex --width 18",
    ),
    "prn-bits": (chipscope(BITS + "\t/peak_i\t/peak_q\t/valid", "{bits}\t{iu:05X}\t{qu}\t{v}"), ""),
    "prn-bits-only": (
        chipscope(PORT + "\tvalid", "{bits}\t{v}"),
        "--i-column DataPort[17:0] --q-column DataPort[35:18]",
    ),
    "memory-dump": (
        "".join(f"{i % 2**20:05x} {q % 2**20:05x}\n" for i, q in PAIRS),
        "--radix hex --width 20",
    ),
    "own-names": (rows("{q},{i}", "b,a"), "--i-column A --q-column B"),
    "grouped": (rows("{i:,};{q:,}", "i;q"), "--decimal point"),
    "grouped-points": (rows("{i:,}\t{q:,}", "i\tq").replace(",", "."), "--decimal comma"),
    "variable": (saved(savemat, {"a": ARRAY * 2, "b": ARRAY}), "--variable b"),
}


@pytest.fixture
def solve(cli, tmp_path):
    def run(content, options="", name="peaks.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cli("solve", name, PLAN, "--json", options)

    return run


def test_the_clean_file_keeps_its_peaks(solve):
    assert [tuple(row["peak"]) for row in solve(CLEAN).json["elements"]] == PAIRS


@pytest.mark.parametrize("name", FORMS)
def test_each_form_solves_as_the_clean_file(solve, name):
    assert solve(FORMS[name], name=name).json == solve(CLEAN).json


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_solves_as_the_clean_file(solve, name):
    assert solve(*EXPORTS[name]).json == solve(CLEAN).json


DIGITS = "Sample in Buffer\tSample in Window\ti\tq\r\n" + "".join(
    f"{n}\t{n}\t0113\t0{n}20\t\r\n" for n in range(5)
)
HEX = EXPORTS["hex"][0]
REFUSALS = {
    "unmarked hex": (DIGITS, "", "'0113' could be hex or decimal.*--radix"),
    "padded plain table": ("i,q\n" + "0113,0220\n" * 5, "", "hex or decimal.*--radix"),
    "no width": (DIGITS, "--radix hex", "sign bit.*--width"),
    "unsigned": (
        chipscope("i\tq\tvalid", "{iu}\t{qu}\t{v}"),
        "",
        "--width BITS, or --radix signed",
    ),
    "width too small": (EXPORTS["prn"][0], "--width 12 --valid-column en", "in 12 bits"),
    "width too large": (EXPORTS["prn"][0], "--width 24 --valid-column en", "--width"),
    "width past the probe": (HEX, "--width 20", "more than the 18 bits"),
    "radix against the file": (HEX, "--radix unsigned", "says its radix is hex"),
    "truncated row": (HEX[:-9], "", "line 13: the row is truncated"),
    "truncated word": (EXPORTS["memory-dump"][0][:-3], "--radix hex --width 20", "truncated"),
    "no valid flag": (EXPORTS["prn"][0], "--width 18", "11 peaks.*--valid-column"),
    "unknown probes": (AXIS_FILE, "", "--packed-column.*s0_axis_tdata"),
    "no order": (AXIS_FILE, "--packed-column tdata", "--i-half"),
    "absent column": (HEX, "--i-column nope --q-column peaks_q", "no 'nope'"),
    "vague column": (HEX, "--valid-column valid", "could be 'top/peaks_valid', 'top/chips_valid'"),
    "same bits": (AXIS_FILE, "--i-column tdata[23:0] --q-column tdata[40:17]", "same bits"),
    "bits past the probe": (AXIS_FILE, "--i-column tdata[23:0] --q-column tdata[55:32]", "no bits"),
    "a word as a flag": (HEX, "--valid-column peaks_i", "must be 0 or 1"),
    "gap": (EXPORTS["gap"][0].replace("\n4,4,0,0", "\n4,4,0,1"), "", "lost samples"),
    "thousands or decimals": (EXPORTS["grouped"][0], "", "'11,963'.*--decimal"),
    "points or thousands": (EXPORTS["grouped-points"][0], "", "'11.963'.*--decimal"),
    "mixed marks": ("i;q\n1,5;2\n1.5;2\n1;2\n1;2\n1;2\n", "", "line 3.*decimal comma"),
    "commas twice over": (rows("{i},5,{q},5", "i,q"), "", "4 cells, not 2.*semicolons"),
    "nan": (CLEAN.replace("275", "NaN"), "", "line 4, column 'i': 'NaN' is NaN"),
    "nan in an array": (saved(np.save, COMPLEX * [1, 1, np.nan, 1, 1]), "", "row 3.*NaN"),
    "infinite": (CLEAN.replace("275", "1e999"), "", "infinite"),
    "empty cell": (CLEAN.replace("275", ""), "", "line 4.*is empty"),
    "spreadsheet error": (CLEAN.replace("275,95746", "#N/A,#N/A"), "", "'#N/A' is not a number"),
    "accountant": (CLEAN.replace("-7000", "(7000)"), "", "line 6"),
    "damaged first row": (rows("{i},{q}").replace("11963", "1l963"), "", "line 1"),
    "short rows": (rows("{i},{q}", "gain_db,phase_deg,note"), "", "truncated"),
    "too few": (CLEAN.rsplit("\n", 2)[0], "", "4 peaks but the plan has 5"),
    "twice too many": (CLEAN + rows("{i},{q}"), "", "10 peaks but the plan has 5.*--trials 2"),
    "repeated element": (
        rows("{n},{i},{q}", "element,i,q").replace("\n2,", "\n1,"),
        "",
        "repeated",
    ),
    "missing element": (rows("{n},{i},{q}", "element,i,q").replace("\n2,", "\n6,"), "", "gap"),
    "unknown names": (rows("{i},{q}", "left,right"), "", "'left', 'right'.*--i-column"),
    "magnitudes only": (rows("{n},{i}", "element,peak"), "", "cannot tell which columns"),
    "two candidates": (rows("{i},{q},{q},{i}", "i,q,re,im"), "", "cannot tell which columns"),
    "three bare columns": (rows("{i},{q},7"), "", "no header and 3 columns"),
    "interleaved": (saved(np.save, ARRAY.ravel()), "", "no header and 1 column"),
    "square": (saved(np.save, np.tile(COMPLEX, (5, 1))), "", "rows or columns"),
    "pickle": (saved(np.save, np.array([{}])), "", "not a NumPy array of numbers"),
    "cut array": (FORMS["complex.npy"][:-3], "", "damaged"),
    "variables": (EXPORTS["variable"][0], "", "'a', 'b'.*--variable"),
    "crashes scipy": (
        saved(savemat, {"p": COMPLEX}).replace(b"\t\0\0\0(", b"\xdd\0\0\0("),
        "",
        "MAT-file",
    ),
    "no numbers": (saved(savemat, {"note": "x"}), "", "no variable of numbers"),
    "hdf5": (b"MATLAB 7.3 MAT-file".ljust(126) + b"IM", "", "-v7"),
    "old workbook": (b"\xd0\xcf\x11\xe0\0\0", "", "xlsx or CSV"),
    "picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "", "binary data"),
    "empty": ("", "", "is empty"),
    "header only": ("i,q\n", "", "no rows"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_doubtful_file_is_refused_with_its_cause(solve, name):
    content, options, message = REFUSALS[name]
    outcome = solve(content, options)
    assert (outcome.status, outcome.out) == (2, "")
    assert re.search(message, outcome.err), outcome.err


@pytest.mark.parametrize(("radix", "value"), [("hex", 0x113), ("signed", 113)])
def test_the_radix_settles_unmarked_hex(solve, radix, value):
    assert solve(DIGITS, f"--radix {radix} --width 16").json["elements"][0]["peak"][0] == value


def test_unsigned_words_in_a_plain_table_draw_a_warning(solve):
    words = "i,q\n" + "".join(f"{i % 2**20},{q % 2**20}\n" for i, q in PAIRS)
    assert "give `width=20`" in solve(words).json["warnings"][0]
    assert solve(words, "--width 20").json == solve(CLEAN).json


def framed(cut, fault_at=None):
    lines = [
        f"{n},{i},{q},1,{int(n % 5 == 4)},{int(n == fault_at)}"
        for n, (i, q) in list(enumerate(PAIRS * 3))[cut]
    ]
    return "\n".join(["Sample in Buffer,p_i,p_q,p_valid,p_last,p_fault", *lines])


def test_the_last_flag_keeps_whole_captures_only(solve):
    # Ten rows would pass for two trials, each turned round by three elements.
    result = solve(framed(slice(3, 13))).json
    assert result["elements"] == solve(CLEAN).json["elements"]
    assert "left out 5 peaks" in result["warnings"][0]


def test_a_capture_with_a_lost_peak_is_refused(solve):
    lines = framed(slice(None)).split("\n")
    assert "a capture of 4 peaks" in solve("\n".join(lines[:7] + lines[8:])).err


def test_a_flagged_fault_gives_no_result(solve):
    outcome = solve(framed(slice(None), fault_at=9))
    assert outcome.status == 1 and "line 11: the receiver flagged a fault" in outcome.err


def test_a_real_export_is_read_and_found_to_hold_no_peaks(cli, shared):
    path = shared / "captures" / "vivado-ila.csv"
    outcome = cli("solve", path, PLAN, "--packed-column tdata --i-half low")
    assert outcome.status == 2 and "holds no peaks" in outcome.err
    columns = "--i-column probe2 --q-column probe4 --valid-column none"
    first = cli("solve", path, "--length 127 --elements 64 --json", columns).json["elements"][0]
    assert first["peak"] == [728, 911 - 1024]
