import re
import socketserver
import threading

import numpy as np
import pytest

from arraycal import Plan

pytest.importorskip("pyvisa")

PLAN = "--length 31 --elements 1 --periods 1 --sample-rate 100e3"
RF_ON = "--carrier 2.2e9 --power-dbm -30 --rf-on"


class Generator(socketserver.StreamRequestHandler):
    """Speaks enough SCPI: it decodes blocks, keeps an error queue, and can refuse or hang up."""

    disable_nagle_algorithm = True

    def handle(self):
        mock, errors = self.server, []
        while (command := self.read_command()) and command != mock.last_command:
            if command == "*idn?":
                self.wfile.write(mock.identity + b"\n")
            elif command == "*opc?":
                self.wfile.write(b"1\n")
            elif command == "system:error?":
                self.wfile.write(errors.pop(0) if errors else b'+0,"No error"\n')
            elif mock.refuses and command.startswith(mock.refuses):
                errors += [b'-222,"Data out of range"\n', b'-221,"Settings conflict"\n']
            else:
                mock.commands.append(command)

    def read_command(self):
        text = b""
        while (byte := self.rfile.read(1)) not in (b"\n", b""):
            if byte != b"#":
                text += byte
            elif self.server.hangs_up:
                return None
            else:
                size = int(self.rfile.read(int(self.rfile.read(1))))
                self.server.words = np.frombuffer(self.rfile.read(size), ">i2")
        return text.decode()


@pytest.fixture
def mock(monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    with socketserver.TCPServer(("127.0.0.1", 0), Generator) as server:
        server.identity = b"Agilent Technologies, E8267D, US00000000, C.06.10"
        server.commands, server.refuses, server.hangs_up = [], None, False
        server.last_command = None
        server.option = f"--visa TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_an_odd_waveform_arrives_twice_and_rf_stays_off(cli, mock):
    assert "E8267D" in cli("waveform", PLAN, mock.option, "--json").json["instrument"]
    assert mock.commands == [
        "*cls",
        "output off",
        "output:modulation off",
        "radio:arb:state off",
        'mmemory:data "WFM1:ARRAYCAL",',
        'radio:arb:waveform "WFM1:ARRAYCAL"',
        "radio:arb:sclock:rate 100000",
        "radio:arb:rscaling 70",
        "radio:arb:state on",
        "output:modulation on",
        "power:alc off",
        "power:alc:search:reference modulated",
        "power:alc:search on",
    ]
    np.testing.assert_array_equal(mock.words[::2], np.tile(32767 * Plan(31, 1).chips(), 2))
    assert not mock.words[1::2].any()


def test_a_block_with_every_byte_value_arrives_as_the_file_has_it(cli, mock, tmp_path):
    outcome = cli("waveform --length 511 --elements 9 --snr-db 20 --out a.wfm", mock.option)
    assert outcome.status == 0
    assert mock.words.tobytes() == (tmp_path / "a.wfm").read_bytes()
    assert len(set(mock.words.tobytes())) == 256


def test_a_short_waveform_is_repeated_to_sixty_samples_or_more(cli, mock):
    cli("waveform --length 7 --elements 1 --periods 1 --sample-rate 100e3", mock.option)
    assert len(mock.words) == 2 * 70


def test_rf_goes_on_only_when_asked_and_only_the_power_search_follows(cli, mock):
    assert "RF is on" in cli("waveform", PLAN, mock.option, RF_ON).out
    assert {"frequency 2200000000", "power -30 dBm"} < set(mock.commands)
    # The instrument searches only while its levelling loop is off and its output is on.
    first_on = mock.commands.index("output on")
    assert "power:alc off" in mock.commands[:first_on]
    assert mock.commands[first_on:] == ["output on", "power:alc:search once"]


def test_a_power_search_that_fails_turns_rf_off_again(cli, mock):
    mock.refuses = "power:alc:search once"
    outcome = cli("waveform", PLAN, mock.option, RF_ON)
    assert outcome.status == 1 and "search" in outcome.err
    mock.shutdown()
    assert mock.commands[-2:] == ["output on", "output off"]


@pytest.mark.parametrize("refused", ["mmemory:data", "power", "power:alc off"])
def test_a_refusal_reports_the_whole_error_queue_and_leaves_rf_off(cli, mock, refused):
    mock.refuses = refused
    outcome = cli("waveform", PLAN, mock.option, RF_ON)
    assert outcome.status == 1
    assert re.search(f"refused `{refused}.*out of range.*Settings conflict", outcome.err)
    assert "output on" not in mock.commands


def test_an_output_that_will_not_turn_off_is_not_said_to_be_off(cli, mock):
    mock.refuses = "output off"
    outcome = cli("waveform", PLAN, mock.option)
    assert outcome.status == 1 and "RF output may still be on" in outcome.err
    assert mock.commands == ["*cls"]


def test_a_connection_that_is_lost_in_the_search_warns_that_rf_may_be_on(cli, mock):
    mock.last_command = "power:alc:search once"
    outcome = cli("waveform", PLAN, mock.option, RF_ON, "--timeout 1")
    assert outcome.status == 1 and "RF output may be on" in outcome.err


def test_a_dropped_connection(cli, mock):
    mock.hangs_up = True
    outcome = cli("waveform", PLAN, mock.option, RF_ON, "--timeout 1")
    assert outcome.status == 1 and "upload is incomplete" in outcome.err
    assert "output on" not in mock.commands


def test_another_instrument_is_left_untouched(cli, mock):
    mock.identity = b"Example, Power supply"
    outcome = cli("waveform", PLAN, mock.option)
    assert outcome.status == 1 and "not an E8267D" in outcome.err
    assert mock.commands == []


@pytest.mark.parametrize(
    ("options", "message"),
    [('--name a"b', "letters, digits"), ("--rf-on", "needs --carrier and --power-dbm")],
)
def test_bad_options_send_nothing(cli, mock, options, message):
    outcome = cli("waveform", PLAN, mock.option, options)
    assert outcome.status == 2 and message in outcome.err
    assert mock.commands == []
