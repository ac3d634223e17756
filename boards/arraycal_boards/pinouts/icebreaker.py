"""The iCEBreaker: an iCE40 UP5K, with the ADC on Pmods 1A and 1B."""

from amaranth_boards.icebreaker import ICEBreakerPlatform

from arraycal_boards.board import Board, Part
from arraycal_gateware.instrument.config import BOARD_DEFAULTS

BOARD = Board(
    name="icebreaker",
    parts={"up5k": Part(ICEBreakerPlatform, "ice40_generic", multipliers=8)},
    defaults=BOARD_DEFAULTS["icebreaker"],
    adc_data="pmod_0:1 pmod_0:2 pmod_0:3 pmod_0:4 pmod_0:7 pmod_0:8 pmod_0:9 pmod_0:10 "
    "pmod_1:1 pmod_1:2 pmod_1:3 pmod_1:4",
    adc_clock="pmod_1:7",
    chip="pmod_1:9",
    mark="pmod_1:10",
    # The last two are on the part of the board that snaps off.
    leds={
        "heartbeat": ("led_g", 0),
        "alarm": ("led_r", 0),
        "busy": "pmod_2:1",
        "self_test": "pmod_2:2",
    },
    reset=("button", 0),
    usb_chip="FT2232H",
)
