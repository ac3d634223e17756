"""A generator, through its registers: the table that corrects the array, and its commit."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from arraycal.arrays import ComplexArray
from arraycal.device.blocks import Registers
from arraycal.errors import InputError

# A commit waits for the next period. The rest allows for a generator with slower chips.
_COMMIT_PERIODS = 10


class GeneratorDriver:
    """Reads and writes what multiplies each element's signal.

    That is the `corrections` table where there is one. A board's generator has no traffic, so its
    `weights`, which multiply only the code, do the same job.

    Attributes:
        registers: The generator's block.
    """

    def __init__(self, registers: Registers, elements: int) -> None:
        self.registers, self._elements = registers, elements

    @cached_property
    def _features(self) -> dict[str, int]:
        return self.registers.read_fields("features")

    def weights(self, period_s: float) -> ComplexArray:
        """The table (V,), where 1 is full scale. A generator with no table gives ones."""
        if self._features["correction_bits"]:
            return self._read("corrections", period_s)
        return self._code_weights(period_s)

    def codes_are_alike(self, period_s: float) -> bool:
        """Whether every element's code leaves the generator at one gain and phase."""
        tables = {"weights": "weight_bits", "corrections": "correction_bits"}
        built = [table for table, bits in tables.items() if self._features[bits]]
        return all(_alike(self._read(table, period_s)) for table in built)

    def set_weights(self, weights: ArrayLike, period_s: float) -> ComplexArray:
        """Change the whole table at one period boundary. Returns it as the generator rounds it."""
        values = np.asarray(weights, dtype=np.complex128)
        largest = np.maximum(np.abs(values.real), np.abs(values.imag))
        if values.shape != (self._elements,) or not (largest <= 1 + 1e-9).all():
            raise InputError(f"the weights must be {self._elements} complex numbers up to 1")
        table, bits = "corrections", self._features["correction_bits"]
        if not bits:
            if self._features["traffic"]:
                raise InputError(
                    "this generator's weights multiply only its codes, so the beam would stay as "
                    "it is: build the generator with a table of corrections"
                )
            table, bits = "weights", self._features["weight_bits"]
        elif not _alike(self._code_weights(period_s)):
            raise InputError(
                "this generator sends its codes at unequal weights, which its traffic does not "
                "share, so corrections from them would spoil the beam: make its weights alike"
            )
        self._wait_for_commit(period_s)
        rounded = self.registers.write_complex(table, values, bits)
        self.registers.write("command", commit=1)
        self._wait_for_commit(period_s)
        return rounded

    def _code_weights(self, period_s: float) -> ComplexArray:
        if not self._features["weight_bits"]:
            return np.ones(self._elements, dtype=np.complex128)
        return self._read("weights", period_s)

    def _read(self, table: str, period_s: float) -> ComplexArray:
        self._wait_for_commit(period_s)
        return self.registers.read_complex(table, self._elements)

    def _wait_for_commit(self, period_s: float) -> None:
        """The tables refuse every access until then."""
        if self.registers.read_fields("status")["pending"]:
            what = "the generator's commit, which needs samples to flow,"
            wait = self.registers.until(
                "status", what, period_s, _COMMIT_PERIODS * period_s, pending=0
            )
            self.registers.bus.run([wait])


def _alike(values: ComplexArray) -> bool:
    return bool((values == values[0]).all())
