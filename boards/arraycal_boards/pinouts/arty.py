"""The Arty A7: an Artix-7, with the ADC on JB and JC, the Pmods without series resistors."""

from amaranth_boards import arty_a7

from arraycal_boards.board import Board, Part
from arraycal_gateware.instrument.config import BOARD_DEFAULTS

BOARD = Board(
    name="arty",
    parts={
        "35t": Part(arty_a7.ArtyA7_35Platform, "arty_a7_35t", multipliers=90),
        "100t": Part(arty_a7.ArtyA7_100Platform, "arty_a7_100t", multipliers=240),
    },
    defaults=BOARD_DEFAULTS["arty"],
    adc_data="pmod_1:1 pmod_1:2 pmod_1:3 pmod_1:4 pmod_1:7 pmod_1:8 pmod_1:9 pmod_1:10 "
    "pmod_2:1 pmod_2:2 pmod_2:3 pmod_2:4",
    adc_clock="pmod_2:7",
    chip="pmod_2:9",
    mark="pmod_2:10",
    leds={
        "heartbeat": ("led", 0),
        "busy": ("led", 1),
        "alarm": ("led", 2),
        "self_test": ("led", 3),
    },
    reset=("rst", 0),
    usb_chip="FT2232H",
)
