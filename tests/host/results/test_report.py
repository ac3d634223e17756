import base64
import re
from pathlib import Path

import numpy as np

from arraycal import Measurement, Plan, assess
from arraycal.beam.corrections import corrections
from arraycal.estimation.captured import CapturedPeaks
from arraycal.files.capture_file import save_capture
from arraycal.report.page import save_report


def beam_rows(page):
    table = page.partition('id="beam"')[2].partition("</table>")[0]
    return np.array(re.findall(r"<td>(.*?)</td>", table), float).reshape(3, 4)


def test_the_page_is_whole_and_keeps_text_as_text(cli, peaks_of, gains_of):
    plan, gains = Plan(31, 16), gains_of(16) * (np.arange(16) != 6)
    captured = CapturedPeaks(
        plan=plan, peaks=peaks_of(plan, gains), peak_variance=1e-4, warnings=("<b>hot</b> & wet",)
    )
    save_capture(captured, "c.json")
    geometry = "--grid 4x4 --spacing 0.068 --carrier 2.2e9 --elevation 90"
    assert cli("solve c.json --report out/r.html", geometry).status == 0
    page = Path("out/r.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") for link in links) and "<script" not in page
    assert [base64.b64decode(link.split(",")[1])[1:4] for link in links[1:]] == [b"PNG"] * 3
    assert "&lt;b&gt;hot&lt;/b&gt; &amp; wet" in page and '<dd class="dead">element 7</dd>' in page
    ideal, before, after = beam_rows(page)[:, 1]
    assert ideal == 0 and before > 5 and 0 < after < 1 and "after (predicted)" in page


def test_a_second_measurement_replaces_the_prediction(tmp_path, gains_of):
    plan = Plan(8, 8, scheme="walsh")
    first = assess(Measurement.from_peaks(plan, gains_of(8)))
    second = assess(Measurement.from_peaks(plan, np.exp(-1j * np.pi * 0.1 * np.arange(8))))
    save_report(first, corrections(first), tmp_path / "r.html", second)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "after (measured)" in page and "No positions were given" in page
    assert beam_rows(page)[2, 2] == round(np.degrees(np.arcsin(0.1)), 2)
