"""The ULX3S: an ECP5, with the ADC on pairs 0 to 7 of header J1."""

from amaranth_boards import ulx3s

from arraycal_boards.board import Board, Part
from arraycal_gateware.instrument.config import BOARD_DEFAULTS

BOARD = Board(
    name="ulx3s",
    parts={
        "85f": Part(ulx3s.ULX3S_85F_Platform, "ulx3s", multipliers=156),
        "45f": Part(ulx3s.ULX3S_45F_Platform, "ulx3s", multipliers=72),
        "25f": Part(ulx3s.ULX3S_25F_Platform, "ulx3s", multipliers=28),
        "12f": Part(ulx3s.ULX3S_12F_Platform, "ulx3s", multipliers=28),
    },
    defaults=BOARD_DEFAULTS["ulx3s"],
    adc_data=" ".join(f"gpio_0:{pair}{side}" for pair in range(6) for side in "+-"),
    adc_clock="gpio_0:6+",
    chip="gpio_0:7+",
    mark="gpio_0:7-",
    leds={
        "alarm": ("led", 0),
        "busy": ("led", 1),
        "heartbeat": ("led", 2),
        "self_test": ("led", 3),
    },
    reset=("button_fire", 0),
    # Left low, the ESP32's GPIO 0 can make it take the board over. That pin is L2 up to v3.0, and
    # F1 from v3.1.6. The other of the two is its enable or its GPIO 22, and may be high too.
    held_high="L2 F1",
    usb_chip="FT231X",
)
