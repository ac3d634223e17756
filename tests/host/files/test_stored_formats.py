"""The files that arraycal writes. Each version-1 sample here must stay readable."""

import numpy as np
import pytest

from arraycal import InputError, Plan, load_plan, save_plan
from arraycal.estimation.captured import CapturedPeaks
from arraycal.files.capture_file import load_capture, save_capture
from arraycal.files.gains import read_gains
from arraycal.files.result_file import load_result, save_result

PLAN = """version = 1
scheme = "csms"
length = 511
taps = [4]
state = "111111100"
offsets = [0, 45, 65, 304]
"""
CAPTURE = """{"format": "arraycal-capture", "version": 1,
 "plan": {"scheme": "csms", "length": 7, "taps": [2], "state": "111", "offsets": [0, 3]},
 "capture": "sliding", "periods": 2, "peak_variance": 4.5,
 "applied_weights": [[1, 0], [0, 0.5]], "warnings": ["clipped"],
 "peaks": [[[100, -2], [3, 50]], [[101, -1], [2, 49]]]}"""
RESULT = """{"format": "arraycal-result", "version": 1,
 "plan": {"scheme": "walsh", "length": 8, "offsets": [0, 1]}, "reference": 1,
 "elements": [
  {"element": 1, "offset": 0, "peak": [9, 1], "gain_db": 0.0, "phase_deg": 0.0,
   "gain_sigma_db": 0.0, "phase_sigma_deg": 0.0, "status": "ok"},
  {"element": 2, "offset": 1, "peak": [0, 0], "gain_db": null, "phase_deg": null,
   "gain_sigma_db": null, "phase_sigma_deg": null, "status": "dead"}],
 "periods": 1, "warnings": ["dead: element 2"]}"""
CORRECTIONS_JSON = """{"format": "arraycal-corrections", "version": 1,
 "word_width": 8, "elements": [
 {"element": 1, "i": 1.0, "q": 0.0, "word_i": 127, "word_q": 0, "status": "ok"},
 {"element": 2, "i": 0.0, "q": -0.5, "word_i": 0, "word_q": -64, "status": "ok"}]}"""
CORRECTIONS_CSV = """# arraycal corrections: version 1
# Multiply each element's signal by its weight i + jq; it replaces any earlier weight.
element,i,q,gain_db,phase_deg,word_i,word_q,status
1,1.0,0.0,0.0,0.0,127,0,ok
2,0.0,-0.5,-6.0206,-90.0,0,-64,ok
"""


def read_weights(path):
    return read_gains(path, 2)


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "sample").write_text(text, encoding=encoding)
        return tmp_path / "sample"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_samples(file, encoding):
    assert load_plan(file(PLAN, encoding)) == Plan(
        511, offsets=[0, 45, 65, 304], taps=[4], state="111111100"
    )
    captured = load_capture(file(CAPTURE, encoding))
    assert captured.peaks.tolist() == [[100 - 2j, 3 + 50j], [101 - 1j, 2 + 49j]]
    assert captured.applied_weights.tolist() == [1, 0.5j]
    assert (captured.capture, captured.periods, captured.peak_variance) == ("sliding", 2, 4.5)
    assert load_result(file(RESULT, encoding)).status == ("ok", "dead")
    for text in (CORRECTIONS_JSON, CORRECTIONS_CSV):
        assert read_weights(file(text, encoding)).tolist() == [1, -0.5j]


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (load_plan, PLAN),
        (load_capture, CAPTURE),
        (load_result, RESULT),
        (read_weights, CORRECTIONS_JSON),
        (read_weights, CORRECTIONS_CSV),
    ],
)
def test_a_newer_version_is_refused(file, read, text):
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        read(file(text.replace("1", "2", 1)))


@pytest.mark.parametrize(
    "plan", [Plan(65535, 4000, stride=3), Plan(7, offsets=[0, 1, 5]), Plan(8, 3, scheme="walsh")]
)
def test_plans_round_trip_and_stay_short(tmp_path, plan):
    save_plan(plan, tmp_path / "p.toml")
    assert load_plan(tmp_path / "p.toml") == plan and (tmp_path / "p.toml").stat().st_size < 400


def test_a_plan_written_by_hand(file):
    text = 'Length = 15\nElements = 3\nstride = 4\nscheme = "CSMS"\nstate = [1, 0, 0, 0]'
    assert load_plan(file(text)) == Plan(15, offsets=[0, 4, 8], state="1000")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lenght = 15", "unknown key 'lenght': did you mean length"),
        ("length = 15\nelements = 2\nstate = 1000", 'state = "111111100"'),
        ('length = "15"', "length = 127"),
        ("length = 15\nelements = true", "elements cannot be True"),
        ("length = 15\noffsets = [0, 1.5]", "an offset must be a whole number"),
        ("length = 15\noffsets = [[0]]", "an offset must be a whole number"),
        ("elements = 3", "no length"),
        ("length: 15", "not TOML.*line 1"),
    ],
)
def test_mistakes_in_a_plan_are_named(file, text, message):
    with pytest.raises(InputError, match=message):
        load_plan(file(text))


def test_captures_and_results_round_trip(file, tmp_path):
    peaks = np.random.default_rng(0).normal(size=(3, 2, 2)) @ [1, 1j]
    save_capture(CapturedPeaks(plan=Plan(7, 2), peaks=peaks), tmp_path / "c.json")
    assert (load_capture(tmp_path / "c.json").peaks == peaks).all()
    result = load_result(file(RESULT))
    save_result(result, tmp_path / "r.json")
    assert load_result(tmp_path / "r.json").to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[3, 50]", "[3, NaN]", "finite"),
        ("[3, 50]", "[3, null]", "finite"),
        (", [2, 49]", "", "pairs"),
        ("[0, 3]", "[0, 3, 4]", "plan has 3 elements"),
        ('"periods": 2,', "", "no 'periods'"),
        ("4.5", "-1", "peak variance"),
        ("]]]}", "]]", "cut short"),
    ],
)
def test_damaged_captures_are_named(file, old, new, message):
    with pytest.raises(InputError, match=message):
        load_capture(file(CAPTURE.replace(old, new)))
