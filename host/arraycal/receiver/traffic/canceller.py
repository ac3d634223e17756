"""A source with the array's own traffic taken out of it, a window at a time."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arraycal.arrays import ComplexArray
from arraycal.codes.plan import Plan
from arraycal.errors import ArgumentError
from arraycal.estimation.spectra import power, wrapped
from arraycal.files.recordings.recording import Recording
from arraycal.receiver.levels import CLIPPED_WARNING, ClipMeter
from arraycal.receiver.reader import Reader
from arraycal.receiver.traffic import search
from arraycal.receiver.traffic.copy import Copy, as_samples
from arraycal.receiver.traffic.leak import LeakMeter
from arraycal.receiver.traffic.stretch import Course, Stretch, cell_samples, is_spoilt
from arraycal.receiver.tuning import MAX_CLOCK_ERROR
from arraycal.sources import Block, Source

FAR_SAMPLES = 2**24
"""How far the copy is searched on each side of where the traffic is expected."""

# The far search takes seconds, so samples that never match get it only in windows 1, 2, 4, ...
_NEAR_SAMPLES = 2**17
# A window holds this many periods if it can, so that the codes can be forecast.
_WINDOW_PERIODS = 4
_LEAST_WINDOW, _MOST_WINDOW = 2**16, 2**19
# The first match is sought in this many cells, over which 100 ppm moves the traffic by less than it
# can change. So many places of a window are tried, and a match then grows by the last factor.
_PROBE_CELLS, _PROBES, _GROWTH = 256, 4, 4
# A filter cannot be fitted to fewer cells without taking a part of the codes with it.
_LEAST_CELLS = 32
# A break is a run of spoilt cells to the end of a stretch, longer than the filter's own edge.
_BREAK_CELLS = 4
# A fit lowers the power of samples that hold no traffic by under half of this factor.
_LEAST_FALL = 1.15
_CLIP_SAMPLES = 2**14
# The first and last few samples often lie beyond the copy, which is worth no warning.
_NAMED_SHARE = 0.02
# No converter spans 100 dB above its usual samples, so such values are a stale buffer.
_ABSURD = 1e5
# Distortion with this share of the remainder's energy is ten times what a fit finds by chance.
_NAMED_DISTORTION = 0.01
# Traffic that loops with the code does not average away against it, so the filter takes a part of
# the codes. A loop of 8 periods triples the error at 48 dB, and one of 32 adds nothing.
_SHORT_LOOP = 25
_HOLDS_CODES = (
    "it holds the codes too, so subtracting it changes them. Take the copy from before the codes "
    "are added"
)


class TrafficCanceller:
    """A `Source` that is another one without the array's own traffic.

    It finds the traffic's delay, carrier, clock and filter against the copy, and follows them. The
    source is read once, in bounded memory. Samples that the copy does not explain pass unchanged,
    unless they are far louder than the rest: those become zeros, which the receiver leaves out.

    Args:
        source: What the probe received.
        copy: The traffic without the codes, at the source's nominal sample rate and at any
            carrier. It may be a buffer that the transmitter loops.
        plan: What the elements send.
        chip_rate_hz: The nominal chip rate.
        copy_start_s: About where in the copy the source's time 0 lies. The search reaches 16
            million samples on each side of it.
        conjugate: The source's spectrum is known to be mirrored. The copy may be either way round.

    Raises:
        InputError: The two sample rates differ, or an argument is out of range. While it is
            read: the copy turns out to hold the codes.
    """

    def __init__(
        self,
        source: Source,
        copy: Recording,
        plan: Plan,
        chip_rate_hz: float,
        *,
        copy_start_s: float = 0.0,
        conjugate: bool = False,
    ) -> None:
        self.sample_rate_hz, self.is_complex = source.sample_rate_hz, source.is_complex
        self.sample_count, self.start_s = source.sample_count, source.start_s
        rate = self.sample_rate_hz
        if abs(copy.sample_rate_hz / rate - 1) > MAX_CLOCK_ERROR:
            raise ArgumentError(
                f"the traffic's copy has {copy.sample_rate_hz:.10g} samples a second, and the "
                f"recording {rate:.10g}: resample the copy",
                "traffic",
            )
        if not 0 < chip_rate_hz <= rate:
            raise ArgumentError("the chip rate must lie from 0 to the sample rate", "chip_rate_hz")
        if not abs(copy_start_s * rate) < 2**53:
            raise ArgumentError("the start in the copy must be a time in seconds", "traffic_start")
        self._source, self._conjugate = source, conjugate
        self._copy = Copy(copy, analytic=not (copy.is_complex or source.is_complex))
        self._copy_warnings = [f"in the traffic's copy, {text}" for text in copy.warnings]
        self._copy_start_s = copy.start_s
        self._expected = round((self.start_s + copy_start_s - copy.start_s) * rate)
        self._period = plan.length * rate / chip_rate_hz
        self._cell = cell_samples(self._copy)
        least = max(_WINDOW_PERIODS * self._period, _PROBE_CELLS * self._cell)
        self._window = int(np.clip(least, _LEAST_WINDOW, _MOST_WINDOW))
        self._fault = self._fault_of_copy()
        loops = (k for k in range(2, _SHORT_LOOP) if self._copy.repeats_after(k * self._period))
        self._loop = None if self._fault else next(loops, None)
        self._done: int
        self._start()

    @property
    def warnings(self) -> Sequence[str]:
        """The source's, and what a user should know of the copy."""
        return (*self._source.warnings, *self._copy_warnings, *self._own_warnings())

    def traffic_details(self, latest: bool = False) -> dict[str, float | None]:
        """What was found in the samples read so far, under the keys of the result's JSON.

        Args:
            latest: Give the cancellation of the last window, and not that of all of them.

        Returns:
            `traffic_cancellation_db` is how far the power fell. `traffic_delay_s` is how much later
            the first matched sample was received than the copy holds it. The carrier,
            `traffic_frequency_offset_hz`, and the clock, `traffic_clock_error_ppm`, are the
            recording's against the copy's. All are None if the copy never matched.
        """
        keys = ("cancellation_db", "delay_s", "frequency_offset_hz", "clock_error_ppm")
        values: list[Any] = [None] * len(keys)
        before, after = self._latest if latest else self._energies
        if self._first is not None and before:
            rate, (frequency, pace) = self.sample_rate_hz, self._sums / self._matched
            lag = wrapped(self._expected + self._first.sample - self._first.place, self._copy.count)
            values = [
                10 * math.log10(before / max(after, 1e-20 * before)),
                self.start_s - self._copy_start_s + (lag - self._expected) / rate,
                frequency * rate * (-1 if self._conjugate else 1),
                1e6 * (1 / pace - 1),
            ]
        return {f"traffic_{key}": value for key, value in zip(keys, values, strict=True)}

    def blocks(self) -> Iterator[Block]:
        """The samples in order, with the source's own gaps."""
        self._start()
        noted = _GapNoter(self._source)
        with closing(Reader(noted)) as reader:
            while (stop := reader.available(self._done + 3 * self._window // 2)) > self._done:
                # A short remainder is joined to the last window.
                if stop - self._done == 3 * self._window // 2:
                    stop = self._done + self._window
                rows = self._cancelled(reader.take(self._done, stop))
                first, self._done = self._done, self._done + len(rows)
                reader.forget(self._done)
                yield from noted.blocks_of(rows, first)

    def _start(self) -> None:
        self._course: Course | None = None
        self._first: Course | None = None
        self._is_following = False
        self._done = self._matched = self._blanked = self._misses = 0
        self._energies, self._latest, self._sums = np.zeros((3, 2))
        self._unit = self._distortion = 0.0
        self._clipping, self._leak = ClipMeter(), LeakMeter()

    def _fault_of_copy(self) -> str | None:
        if self._copy.is_silent:
            return "it is silent"
        if self._copy.repeats_after(self._period):
            return (
                "it repeats with the code's period, so subtracting it could take the codes too. "
                "Give the traffic alone, and do not loop it in step with the code"
            )
        return None

    def _cancelled(self, rows: NDArray[np.float32]) -> NDArray[np.float32]:
        """`rows` without the traffic, or as many of them as come before a break."""
        if self._fault:
            return rows
        samples = as_samples(rows).astype(np.complex128)
        sizes = np.abs(samples)
        self._unit = self._unit or float(np.quantile(sizes, 0.9) or sizes.max())
        samples *= (sizes <= _ABSURD * (np.quantile(sizes[::16], 0.9) or np.inf)) / (
            self._unit or 1.0
        )
        stretch = None
        if len(samples) >= _LEAST_CELLS * self._cell:
            if self._is_following and self._course is not None:
                stretch = self._fitted(samples, slice(0, len(samples)), self._course)
            stretch = stretch or self._found(samples)
        self._is_following = stretch is not None
        if stretch is None:
            self._latest = np.zeros(2)
            return self._passed(rows, samples)
        if self._holds_codes(stretch):
            return rows
        self._clipping.add(rows[:_CLIP_SAMPLES], len(rows))
        last = len(rows) - int(stretch.good[::-1].argmax())
        count = len(rows) if len(rows) - last <= _BREAK_CELLS * self._cell else last
        self._is_following = count == len(rows)
        self._count(stretch, count)
        traffic = (stretch.traffic * self._unit).astype(np.complex64).view(np.float32)
        rows -= traffic.reshape(-1, 2)[:, : rows.shape[1]]
        rows[~stretch.good] = 0
        return rows[:count]

    def _holds_codes(self, stretch: Stretch) -> bool:
        """Whether the copy must be given up. If it was used before, nothing can undo that."""
        self._leak.add(*stretch.parts)
        if not self._leak.has_leak:
            return False
        if self._matched:
            raise ArgumentError(f"the traffic's copy is wrong: {_HOLDS_CODES}", "traffic")
        self._fault = _HOLDS_CODES
        return True

    def _count(self, stretch: Stretch, count: int) -> None:
        good = int(stretch.good.sum())
        middle = stretch.course_at(self._done + count / 2)
        self._first = self._first or stretch.course_at(self._done)
        self._course = stretch.course_at(self._done + count)
        self._latest = np.array([stretch.before, stretch.after])
        self._energies += self._latest
        self._sums += good * np.array([middle.frequency, middle.rate])
        self._distortion += stretch.distortion
        self._matched += good
        self._blanked += count - good
        self._misses = 0

    def _passed(self, rows: NDArray[np.float32], samples: ComplexArray) -> NDArray[np.float32]:
        """Samples that the copy does not explain. They are of use where the traffic is off."""
        if self._course is not None:
            starts = np.arange(0, len(rows), self._cell)
            sizes = np.diff(starts, append=len(rows))
            powers = np.add.reduceat(power(samples - samples.mean()), starts) / sizes
            loud = np.repeat(is_spoilt(powers, self._course.usual), sizes)
            rows[loud] = 0
            self._blanked += int(loud.sum())
        return rows

    def _fitted(self, samples: ComplexArray, part: slice, course: Course) -> Stretch | None:
        """The fit of a part of the window, if the copy explains it."""
        period = self._period if part.stop - part.start == len(samples) else None
        first = self._done + part.start
        stretch = Stretch(samples[part], first, self.is_complex, self._copy, course, period)
        is_long = stretch.good.sum() >= _LEAST_CELLS * self._cell / 2
        return stretch if is_long and stretch.before > _LEAST_FALL * stretch.after else None

    def _found(self, samples: ComplexArray) -> Stretch | None:
        """Search the copy for a few places of the window, and grow the first match to all of it."""
        self._misses += 1
        is_thorough = self._misses & (self._misses - 1) == 0
        size = min(_PROBE_CELLS * self._cell, len(samples))
        probes = min(_PROBES if is_thorough else 1, -(-len(samples) // size))
        for number, first in enumerate(np.linspace(0, len(samples) - size, probes).astype(int)):
            sample = self._done + int(first)
            expected = self._course.place_of(sample) if self._course else self._expected + sample
            reach = FAR_SAMPLES if is_thorough and number in (0, probes - 1) else _NEAR_SAMPLES
            match = search.find(self._copy, samples[first : first + size], round(expected), reach)
            if match is None:
                continue
            if match.is_identity:
                self._fault = "it is the recording itself, so subtracting it would take the codes"
                return None
            taps = np.array([match.gain * (1 if self.is_complex else 2)])
            course = Course(sample, match.place, 1.0, match.frequency, taps, match.conjugated)
            if stretch := self._grown(samples, int(first) + size // 2, size, course):
                return stretch
        return None

    def _grown(
        self, samples: ComplexArray, middle: int, size: int, course: Course
    ) -> Stretch | None:
        while True:
            first = int(np.clip(middle - size // 2, 0, len(samples) - size))
            stretch = self._fitted(samples, slice(first, first + size), course)
            if stretch is None or size == len(samples):
                return stretch
            course = stretch.course_at(self._done + middle)
            size = min(_GROWTH * size, len(samples))
            size = len(samples) if 2 * size >= len(samples) else size

    def _own_warnings(self) -> Iterator[str]:
        if self._fault:
            yield f"the traffic's copy was not used: {self._fault}"
        elif self._first is None and self._done:
            yield (
                "the traffic's copy matches nothing in the recording, so nothing was subtracted. "
                "Either it is the wrong copy, or its sample rate or format is wrong, or the "
                "traffic is weaker than the codes and the noise"
            )
        if self._first is None:
            return
        if self._loop:
            yield (
                f"the traffic repeats every {self._loop} periods of the code, so subtracting it "
                "disturbs the codes, and the error bars are wider for that: loop a longer buffer"
            )
        if self._blanked > _NAMED_SHARE * self._done:
            yield (
                f"the traffic's copy does not explain {self._blanked / self._done:.0%} of the "
                "samples, which were replaced by zeros: the copy ends or is wrong there, samples "
                "were lost, or something else was sending"
            )
        if self._first.conjugated and self.is_complex and not self._conjugate:
            yield (
                "the traffic matches its copy only with the spectrum mirrored. If it is the "
                "recording that is mirrored, every phase is negated"
            )
        if not self._copy.is_circular and self._distortion > _NAMED_DISTORTION * self._energies[1]:
            yield (
                "the traffic favours one axis, as BPSK does, and is compressed. The gain that a "
                "code meets then depends on its phase against the traffic, which is not in the "
                "error bars: back the amplifiers off"
            )
        if self._clipping.fraction > CLIPPED_WARNING:
            yield (
                f"{self._clipping.fraction:.2%} of the values were clipped before the traffic was "
                "subtracted, which limits the cancellation: lower the receiver's gain"
            )


class _GapNoter:
    """A source that remembers where its gaps were, since the canceller cuts other blocks."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.sample_rate_hz, self.is_complex = source.sample_rate_hz, source.is_complex
        self.sample_count, self.start_s = source.sample_count, source.start_s
        self.warnings: Sequence[str] = ()
        self._gaps: deque[tuple[int, int | None]] = deque()

    def blocks(self) -> Iterator[Block]:
        place = 0
        for block in self._source.blocks():
            if block.lost != 0:
                self._gaps.append((place, block.lost))
            place += len(block.values)
            yield block

    def blocks_of(self, rows: NDArray[np.float32], first: int) -> Iterator[Block]:
        """`rows`, which start at sample `first`, cut at the gaps."""
        start, lost = 0, 0
        before: int | None = lost
        while self._gaps and self._gaps[0][0] < first + len(rows):
            place, after = self._gaps.popleft()
            if place - first > start:
                yield Block(rows[start : place - first], before)
            start, before = place - first, after
        yield Block(rows[start:], before)
