"""Damaged files give a result or a message, and odd but sound ones the right value or a message."""

import random
import re
from contextlib import suppress

import numpy as np
import pytest

from arraycal import InputError, Measurement, NoResultError, Plan, assess, load_plan
from arraycal.estimation.drift import compare
from arraycal.estimation.solving import solve
from arraycal.files.analyser import PeakLayout
from arraycal.files.chips import read_chips
from arraycal.files.gains import read_gains
from arraycal.files.peaks import read_peaks
from arraycal.files.positions import read_positions
from arraycal.files.result_file import load_result
from arraycal.json_values import to_json

pytestmark = pytest.mark.filterwarnings("error")
rounds = pytest.mark.parametrize("rounds", [150, pytest.param(5000, marks=pytest.mark.slow)])

PLAN = Plan(7, 3)
TOKENS = [
    *"0179afeij+-.,;:|\t\n\r \"'#%()[]{}<>/\0\u00a0\u2212\u00b2\u0661",
    *["nan", "inf", "1e999", "1e-320", "9" * 400, "null", "true", "[]", "{}", "0x", "-0", "sep="],
    *["Radix - ", "HEX", "element", "trial", "valid", "last", "[7:0]", "<0>", "dB", "\n\n", ",,"],
]
ANALYSER = "Sample in Buffer,GAP,a/p_i[7:0],a/p_q[7:0],a/p_valid,a/p_last\n"
ANALYSER += "Radix - UNSIGNED,HEX,HEX,SIGNED,HEX,HEX\n0,0,7f,-3,1,0\n1,0,a0,9,1,0\n2,0,11,5,1,1\n"
CHIPSCOPE = "d<0>\td<1>\td<2>\td<3>\td\r\n1\t0\t0\t1\t9\t\r\n0\t1\t1\t0\t6\t\r\n1\t1\t1\t0\t7\t\r\n"
SIGNALTAP = "Data:\ntime unit: s, u|p_valid, u|p_i[7..0], u|p_q[7..0], \n0, X, XX, XX, \n"
SIGNALTAP += "1, 1, 7F, FD, \n2, 1, A0, 09, \n3, 1, 11, 05, \n"
LEGEND = "Signal Legend:\n0 = p_i\n1 = p_q\nData Table:\nsample\n0 9 -1\n1 2 8\n2 -7 3\n"
VCD = (
    "$scope module u $end $var wire 1 ! clk $end $var wire 4 a p_i [3:0] $end "
    "$var reg 4 b p_q $end $upscope $end $enddefinitions $end\n"
    "#0 0! b111 a b1 b #5 1! b1001 a #10 0! #15 1! b110 b #20 0! #25 1!\n"
)
CAPTURE = (
    '{"format":"arraycal-capture","version":1,"plan":{"length":7,"offsets":[0,2]},"periods":1,'
    '"capture":"cyclic","peak_variance":1,"applied_weights":[[1,0],[0,1]],'
    '"peaks":[[[90,1],[2,70]],[[91,0],[3,71]]]}'
)
CORRECTIONS = '{"format":"arraycal-corrections","version":1,"elements":[{"i":1,"q":0}]}'


def solver(plan=PLAN, **layout):
    def run(path):
        captured = read_peaks(path, plan, layout=PeakLayout(**layout))
        return to_json(solve(captured, "mean").to_dict())

    return run


def drift(path):
    return to_json(compare(load_result(path), load_result(path)).to_dict())


def result_text():
    return to_json(assess(Measurement.from_peaks(PLAN, [9, 8j, 0], peak_variance=1)).to_dict())


TARGETS = {
    "peaks": (solver(), "Run 1\nelement;i;q\n1;1,5;-2\n2;30;4e1\n3;-5;6\n"),
    "trials": (solver(Plan(7, 2)), "trial,el,peak\n1,1,9+1i\n1,2,8i\n2,1,9+2i\n2,2,1+8i\n"),
    "matrix": (solver(), "9+1i 2-8i 7i\n9+2i 2-8i 1+7i\n"),
    "vivado": (solver(), ANALYSER),
    "chipscope": (solver(packed_column="d", i_half="low"), CHIPSCOPE),
    "signaltap": (solver(), SIGNALTAP),
    "legend": (solver(), LEGEND),
    "vcd": (solver(), VCD),
    "words": (solver(packed_column="1", i_half="high", radix="hex", width=8), "7f01\n80ff\n1234\n"),
    "capture": (solver(None), CAPTURE),
    "chips": (read_chips, "# i q\n1 2\n-3 4.5\n5 6\n"),
    "gains": (lambda path: read_gains(path, 2), "gain\tphase\ndB\tdeg\n0\t0\n-1.5\t90\n"),
    "corrections": (lambda path: read_gains(path, 1), CORRECTIONS),
    "positions": (
        lambda path: read_positions(path, 2, where={"s": "A"}),
        "s,id,x,y,z mm\nA,0,1,2,3\nA,1,4.5,5,6\nB,0,7,8,9\n",
    ),
    "plan": (load_plan, 'version = 1\nlength = 7\ntaps = [2]\nstate = "101"\noffsets = [0, 3]\n'),
    "result": (drift, " ".join(result_text().split())),
}


def damaged(text, rng):
    pieces = re.findall(r"[\w.]+|.", text, re.DOTALL) if rng.random() < 0.6 else list(text)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(pieces) + 1)
        length = rng.choice([0, 1, 1, 1, 2, 9, len(pieces)])
        pieces[start : start + length] = rng.choices(TOKENS + pieces, k=rng.randint(0, 2))
    return "".join(pieces)


@rounds
@pytest.mark.parametrize("name", TARGETS)
def test_damage_gives_a_result_or_a_message(tmp_path, name, rounds):
    (read, text), path, rng = TARGETS[name], tmp_path / "file", random.Random(name)
    path.write_bytes(text.encode())
    read(path)
    refused = 0
    for _ in range(rounds):
        path.write_bytes(damaged(text, rng).encode())
        try:
            read(path)
        except (InputError, NoResultError):
            refused += 1
    assert rounds / 3 < refused < rounds


def spelled(values, rng):
    """`values` (rows, 2) in a random dialect."""
    delimiter, marks = rng.choice([",", ";", "\t", "|", "  ", ", "]), rng.choice([".,", ",."])
    style = rng.choice(["", ".3f", ".5f", ".12g", ".12e", ",.12g", ",.3f", ",.4f"])
    if "," in delimiter and marks == ",.":
        style = style.lstrip(",")  # No program writes 1.234 for 1234 between commas.
    cells = [[format(v, style).translate(str.maketrans(".,", marks)) for v in r] for r in values]
    if "," in delimiter or rng.random() < 0.2:
        cells = [[f'"{cell}"' if "," in cell else cell for cell in row] for row in cells]
    header = rng.choice([[], [["i", "q"]], [["Bench 4, Monday"], [], ["Re", "Im"]]])
    end = rng.choice(["\n", "\r\n", "\n\n"])
    text = end.join(delimiter.join(row) for row in header + cells)
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


@rounds
def test_no_dialect_is_misread(tmp_path, rounds):
    rng, path, accepted = random.Random(1), tmp_path / "file", 0
    for _ in range(4 * rounds):
        size, decimals = 10 ** rng.randint(0, 7), rng.choice([0, 0, 1, 3])
        values = np.array(
            [[round(rng.uniform(-size, size), decimals) for _ in "iq"] for _ in range(4)]
        )
        path.write_bytes(spelled(values, rng))
        with suppress(InputError):
            found = read_chips(path)
            # Where every cell is like 12.345 the mark is taken for a decimal one: a common factor.
            is_uniform = ((values % 1 == 0) & ((values == 0) | (abs(values) >= 1e3))).all()
            if is_uniform and np.allclose(1000 * found, values @ [1, 1j]):
                continue
            np.testing.assert_allclose(found, values @ [1, 1j], err_msg=path.read_bytes())
            accepted += 1
    assert accepted > 0.9 * 4 * rounds
