"""A file of samples, played into a simulated ADC."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from arraycal.errors import InputError, NoResultError

_SAMPLE = np.dtype("<i2")


class AdcFile:
    """Real little-endian int16 samples in ADC counts, raw or as `.npy`. It is mapped, not loaded.

    The first sample meets the first clock after power-up. Samples beyond the ADC's range clip, as
    they would in the ADC.

    Args:
        path: The file.
        sample_rate_hz: The ADC's rate, for the message when the file runs out.
        width: The ADC's bits.

    Raises:
        InputError: The file cannot be read, or does not hold such samples.
    """

    def __init__(self, path: Path, sample_rate_hz: float, width: int = 12) -> None:
        self._path, self._sample_rate_hz, self._limit = path, sample_rate_hz, 2 ** (width - 1)
        wanted = "give real int16 samples, raw and little-endian or as .npy"
        if not path.is_file():
            raise InputError(f"there is no ADC file {str(path)!r}: {wanted}")
        try:
            if path.suffix.lower() == ".npy":
                self._samples = np.load(path, mmap_mode="r", allow_pickle=False)
            else:
                self._samples = np.memmap(path, _SAMPLE, "r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"cannot play {path} ({error}): {wanted}") from error
        samples = self._samples
        if not (isinstance(samples, np.ndarray) and (samples.ndim, samples.dtype.kind) == (1, "i")):
            raise InputError(f"{path} does not hold one row of signed integers: {wanted}")

    def __call__(self, first: int, count: int) -> NDArray[np.int16]:
        """`count` samples from number `first` on. Raises `NoResultError` past the file's end."""
        if first + count > len(self._samples):
            raise NoResultError(
                f"the ADC file {self._path} ran out after "
                f"{len(self._samples) / self._sample_rate_hz:.4g} s ({len(self._samples):,} "
                "samples), while the board was still listening: give a longer one"
            )
        samples = self._samples[first : first + count]
        return np.clip(samples, -self._limit, self._limit - 1).astype(np.int16)
