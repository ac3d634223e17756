"""The scripts in examples/. The two for hardware run only against stand-ins for their libraries."""

import re
import runpy
import sys
from unittest.mock import MagicMock

import numpy as np
import pytest


@pytest.fixture
def run(project, cli, monkeypatch):
    cli("waveform --length 31 --elements 2 --stride 9 --per-element --samples 512 --out tx.npy")

    def run(name, *words, **modules):
        monkeypatch.setattr(sys, "argv", [name, *words])
        monkeypatch.setattr("builtins.input", lambda prompt: "")
        for module, stand_in in modules.items():
            monkeypatch.setitem(sys.modules, module, stand_in)
        runpy.run_path(str(project / "examples" / name))

    return run


def test_the_rehearsal_flattens_the_array(run, capsys):
    run("rehearsal.py")
    before, after = np.reshape(re.findall(r"\d+\.\d+", capsys.readouterr().out), (2, 2)).astype(
        float
    )
    assert before[0] > 0.5 and before[1] > 50
    assert after[0] < 0.1 and after[1] < 0.6


def test_pyadi_iio_gets_a_list_of_words_to_loop(run):
    run("pyadi_iio_transmit.py", "stand-in", "tx.npy", "4e6", "2.4e9", adi=(adi := MagicMock()))
    radio = adi.ad9361.return_value
    (rows,) = radio.tx.call_args.args
    assert radio.tx_cyclic_buffer is True and radio.tx_enabled_channels == [0, 1]
    assert isinstance(rows, list)
    np.testing.assert_allclose(rows, 2**14 * np.load("tx.npy"), atol=0.71)
    radio.tx_destroy_buffer.assert_called_once()


def test_uhd_loops_complex64_rows_and_picks_up_a_new_file(run, cli):
    usrp, sent = (uhd := MagicMock()).usrp.MultiUSRP.return_value, []

    def send(rows, metadata, *_):
        sent.append((rows, metadata.has_time_spec))
        if len(sent) == 2:
            cli("waveform --length 31 --elements 2 --per-element --dead 2 --out tx.npy")
        if len(sent) == 3:
            raise KeyboardInterrupt

    usrp.get_tx_rate.return_value, usrp.get_tx_stream.return_value.send = 2e6, send
    run("uhd_transmit.py", "stand-in", "tx.npy", "2e6", "2.4e9", uhd=uhd)
    assert [is_timed for _, is_timed in sent] == [True, False, False, False]
    assert (sent[0][0].dtype, sent[0][0].shape) == (np.complex64, (2, 16 * 512))
    assert [rows[1].any() for rows, _ in sent[:3]] == [True, True, False]
    with pytest.raises(SystemExit, match="2000000 Hz"):
        run("uhd_transmit.py", "stand-in", "tx.npy", "2.1e6", "2.4e9", uhd=uhd)
