"""The register map. The gateware's decoder, the driver, the C header and the docs all read it here.

Registers are 32 bits wide, and offsets are in bytes. A block is one core's address space.
"""

from arraycal.device.registers.generator import GENERATOR
from arraycal.device.registers.layout import (
    BLOCK_ADDRESS_BITS,
    MAP_VERSION,
    WORD_BYTES,
    Access,
    Register,
    RegisterBlock,
)
from arraycal.device.registers.receiver import RECEIVER
from arraycal.device.registers.self_test import SELF_TEST

__all__ = [
    "BLOCKS",
    "BLOCK_ADDRESS_BITS",
    "GENERATOR",
    "MAP_VERSION",
    "RECEIVER",
    "SELF_TEST",
    "WORD_BYTES",
    "Access",
    "Register",
    "RegisterBlock",
]

BLOCKS = (RECEIVER, GENERATOR, SELF_TEST)
