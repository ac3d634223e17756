"""A radio as a `Source`. A thread reads it without pause, however busy the receiver is."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Self

import numpy as np

from arraycal.errors import InputError, NoResultError
from arraycal.radios.radio import POLL_S, Radio
from arraycal.sources import Block

# Drivers hand over a packet at a time. Joined to this size, they cost the receiver little.
JOINED_SAMPLES = 2**17
# A driver that has not returned by then is stuck, and its thread is left behind.
CLOSING_S = 2.0


class LiveSource:
    """The samples of a `Radio`, until it ends, falls silent or is stopped. They can be read once.

    Args:
        radio: It is read from now on, and closed with the source.
        settle_s: How much to drop at the start.
        first_timeout_s: How long to wait for the first sample.
        timeout_s: How long to wait for each later one.
        backlog_bytes: The most that is held for a reader who has fallen behind.
        can_wait: A full backlog holds the radio up. Otherwise samples are dropped, and counted.
    """

    sample_count = None
    start_s = 0.0

    def __init__(
        self,
        radio: Radio,
        *,
        settle_s: float,
        first_timeout_s: float,
        timeout_s: float,
        backlog_bytes: int,
        can_wait: bool,
    ) -> None:
        self.sample_rate_hz, self.centre_hz = radio.sample_rate_hz, radio.centre_hz
        self.is_complex = radio.is_complex
        self._radio, self._can_wait, self._backlog_bytes = radio, can_wait, backlog_bytes
        self._first_timeout_s, self._timeout_s = first_timeout_s, timeout_s
        self._settling = round(settle_s * radio.sample_rate_hz)
        self._changed = threading.Condition()
        self._backlog: deque[Block] = deque()
        self._held_bytes = self._delivered = self._overflows = self._lost = 0
        self._heard_s: float | None = None
        self._ending: str | None = None
        self._ended_with = ""
        self._thread = threading.Thread(target=self._listen, name="arraycal radio", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The radio's own, the breaks among the blocks so far, and what ended them."""
        warnings = list(self._radio.warnings)
        if self._overflows:
            times = "once" if self._overflows == 1 else f"{self._overflows:,} times"
            warnings.append(f"the radio overflowed {times}: a lower sample rate may prevent that")
        if self._lost:
            warnings.append(
                f"{self._lost / self.sample_rate_hz:.3g} s of samples were lost, since they came "
                "faster than they were used: lower the sample rate"
            )
        if self._ended_with:
            heard_s = self._delivered / self.sample_rate_hz
            warnings.append(f"listening ended after {heard_s:.3g} s: {self._ended_with}")
        return tuple(warnings)

    def stop(self, reason: str = "") -> None:
        """End the blocks after those already received. A `reason` becomes a warning.

        It takes no lock, so a signal handler may call it.
        """
        if self._ending is None:
            self._ending = reason

    def close(self) -> None:
        """Stop, and give the radio up."""
        self.stop()
        self._thread.join(CLOSING_S)

    def blocks(self) -> Iterator[Block]:
        """The samples as they come.

        Raises:
            InputError: The stream ended as it should, but held no samples.
            NoResultError: It failed before the first sample.
        """
        while (block := self._next()) is not None:
            self._delivered += len(block.values)
            self._overflows += block.lost is None
            self._lost += block.lost or 0
            yield block
        if not self._delivered:
            if self._ending:
                raise NoResultError(f"no samples came: {self._ending}")
            raise InputError("no samples came: check the program or radio that should send them")
        self._ended_with = self._ending or ""

    def _next(self) -> Block | None:
        asked_s = time.monotonic()
        with self._changed:
            while not self._backlog and self._ending is None:
                limit_s = self._first_timeout_s if self._heard_s is None else self._timeout_s
                if time.monotonic() - max(asked_s, self._heard_s or asked_s) > limit_s:
                    self.stop(f"the stream stalled for {limit_s:g} s")
                try:
                    self._changed.wait(POLL_S)
                except KeyboardInterrupt:
                    self.stop("it was interrupted")
            if not self._backlog:
                return None
            first = self._backlog.popleft()
            parts, count = [first.values], len(first.values)
            while self._backlog and self._backlog[0].lost == 0 and count < JOINED_SAMPLES:
                parts.append(self._backlog.popleft().values)
                count += len(parts[-1])
            self._held_bytes -= sum(part.nbytes for part in parts)
            self._changed.notify_all()
        return first if len(parts) == 1 else Block(np.concatenate(parts), first.lost)

    def _listen(self) -> None:
        try:
            self._fill_backlog()
        except EOFError as end:
            self.stop(str(end))
        except Exception as error:  # Drivers raise every kind. What was received is still good.
            self.stop(f"the radio failed ({error})")
        finally:
            with self._changed:
                self._changed.notify_all()
            with suppress(Exception):
                self._radio.close()

    def _fill_backlog(self) -> None:
        lost: int | None = 0
        is_dropping = False
        while self._ending is None:
            if (block := self._radio.read()) is None:
                continue
            values = block.values
            lost = None if lost is None or block.lost is None else lost + block.lost
            if len(values):
                self._heard_s = time.monotonic()
            if self._settling:
                values, lost = values[self._settling :], 0
                self._settling = max(0, self._settling - len(block.values))
            with self._changed:
                while self._can_wait and self._held_bytes >= self._backlog_bytes:
                    if self._ending is not None:
                        return
                    self._changed.wait(POLL_S)
                # Dropping goes on until half is free: one long gap costs less than many short ones.
                is_dropping = self._held_bytes >= self._backlog_bytes // (1 + is_dropping)
                if is_dropping:
                    lost = None if lost is None else lost + len(values)
                elif len(values):
                    self._backlog.append(Block(values, lost))
                    self._held_bytes += values.nbytes
                    lost = 0
                    self._changed.notify_all()
