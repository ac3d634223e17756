"""Register reads and writes over a line that may lose, damage or add bytes."""

import math
import secrets
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from arraycal.device.bus import Bus, Outcome, Pause, Read, RefusedError, Step, Until, Write
from arraycal.device.ports import UartPort
from arraycal.device.protocol import (
    BITS_PER_BYTE,
    CRC_BYTES,
    END,
    MAX_WORDS,
    REPLY_HEADER_BYTES,
    Operation,
    Reply,
    Status,
    parse_reply,
    request_frame,
    unframe,
)
from arraycal.device.registers import WORD_BYTES, RegisterBlock
from arraycal.errors import NoResultError

ATTEMPTS = 8

# The bridge is deaf until it has replied, so idle bytes follow each request of a batch. Beyond the
# bare reply, they cover the bridge's 15 clocks for each word (under half a byte), escapes (1 byte
# in 128) and a 2 % error in the baud rate. If they ever fall short, the batch is only slower.
_SPARE_BYTES_PER_WORD = 1
_SPARE_BYTES_PER_FRAME = 8
# Replies are collected this often while a batch goes out: serial drivers buffer 4,096 bytes.
_SENT_AT_ONCE = 2048
# Escaping can double a frame.
_LONGEST_REPLY_BYTES = 2 * (REPLY_HEADER_BYTES + WORD_BYTES * MAX_WORDS + CRC_BYTES + 1)


class _Request(NamedTuple):
    """What one frame asks for."""

    operation: Operation
    address: int
    size: int
    values: Sequence[int] = ()

    @property
    def reply_words(self) -> int:
        return 0 if self.operation == Operation.WRITE else self.size

    @property
    def reply_bytes(self) -> int:
        """With both delimiters, and nothing escaped."""
        return REPLY_HEADER_BYTES + WORD_BYTES * self.reply_words + CRC_BYTES + 2


_EMPTY = _Request(Operation.READ, 0, 0)


def _requests(step: Step) -> Iterator[_Request]:
    if isinstance(step, Read):
        operation = Operation.READ_REPEATEDLY if step.repeatedly else Operation.READ
        for done in range(0, step.words, MAX_WORDS):
            start = step.address if step.repeatedly else step.address + WORD_BYTES * done
            yield _Request(operation, start, min(step.words - done, MAX_WORDS))
    elif isinstance(step, Write):
        for done in range(0, len(step.values), MAX_WORDS):
            part = step.values[done : done + MAX_WORDS]
            yield _Request(Operation.WRITE, step.address + WORD_BYTES * done, len(part), part)
    elif isinstance(step, Until):
        yield _Request(Operation.READ, step.address, 1)


class _Replies:
    """Finds the sound replies in bytes that arrive in pieces."""

    def __init__(self) -> None:
        self._unfinished = b""

    def completed_by(self, arrived: bytes) -> list[Reply]:
        pending = self._unfinished[-_LONGEST_REPLY_BYTES:] + arrived
        *frames, self._unfinished = pending.split(bytes([END]))
        return list(filter(None, map(parse_reply, filter(None, map(unframe, frames)))))


class UartBus(Bus):
    """A `Bus` over a UART, onto every block of a board.

    `read` and `write` send each request until its reply arrives, and the board carries it out only
    once. `run` takes a single round trip, unless the line loses something.

    Attributes:
        port: The line.
    """

    def __init__(self, port: UartPort) -> None:
        self.port = port
        self._answered = False
        self._in_step = False
        # Random, so that a late reply to an earlier program is unlikely to pass for ours.
        self._sequence = secrets.randbelow(256)

    def read(self, address: int, count: int = 1, *, repeatedly: bool = False) -> list[int]:
        requests = _requests(Read(address, count, repeatedly))
        return [word for request in requests for word in self._carry_out(request)]

    def write(self, address: int, words: Sequence[int]) -> None:
        for request in _requests(Write(address, words)):
            self._carry_out(request)

    def base_of(self, block: RegisterBlock) -> int:
        return block.base

    def run(self, steps: Sequence[Step]) -> list[Outcome]:
        return self._run_at_once(steps) or super().run(steps)

    def pause(self, seconds: float) -> None:
        self.port.pause(seconds)

    def now_s(self) -> float:
        return self.port.now_s()

    def close(self) -> None:
        self.port.close()

    def _run_at_once(self, steps: Sequence[Step]) -> list[Outcome] | None:
        """The outcomes, or None unless every step went as it would have on its own."""
        self._get_in_step()
        self._in_step = False
        byte_s = BITS_PER_BYTE / self.port.baud
        line = bytearray()
        starts: list[int] = []
        sent: list[tuple[int, int, _Request]] = []
        deaf_bytes = 0
        for index, step in enumerate(steps):
            # Waits are idle bytes too, so that no delay in the host or on USB can shorten them.
            line += bytes([END]) * deaf_bytes
            starts.append(len(line))
            wait_s = step.seconds if isinstance(step, Pause) else getattr(step, "expected_s", 0)
            line += bytes([END]) * math.ceil(wait_s / byte_s)
            deaf_bytes = 0
            for request in _requests(step):
                line += bytes([END]) * deaf_bytes + self._next_frame(request)
                sent.append((index, self._sequence, request))
                spare = _SPARE_BYTES_PER_WORD * request.size + _SPARE_BYTES_PER_FRAME
                deaf_bytes = request.reply_bytes + spare

        started_s = self.now_s()
        replies = self._stream(bytes(line), len(sent), (len(line) + 2 * deaf_bytes) * byte_s)
        if [reply.sequence for reply in replies] != [sequence for _, sequence, _ in sent]:
            self.retries += len(sent)
            return None
        self._in_step = True
        outcomes = [Outcome([], started_s + start * byte_s) for start in starts]
        for reply, (index, _, request) in zip(replies, sent, strict=True):
            step = steps[index]
            if reply.status != Status.DONE or len(reply.words) != request.reply_words:
                return None
            if isinstance(step, Until) and reply.words[0] & step.mask != step.value:
                return None
            outcomes[index].words.extend(reply.words)
        # A closing pause may still be on its way to the board.
        self.pause(max(started_s + len(line) * byte_s - self.now_s(), 0))
        return outcomes

    def _stream(self, line: bytes, expected: int, line_time_s: float) -> list[Reply]:
        """Send `line`, and collect replies until there are as many as `expected` or none is due."""
        finder, replies = _Replies(), []
        done_s = self.now_s() + line_time_s
        for start in range(0, len(line), _SENT_AT_ONCE):
            if start:
                replies += finder.completed_by(self.port.receive())
            self.port.send(line[start : start + _SENT_AT_ONCE])
        deadline_s = max(done_s, self.now_s()) + self.port.latency_s
        while len(replies) < expected and self.now_s() < deadline_s:
            replies += finder.completed_by(self.port.receive())
        return replies

    def _get_in_step(self) -> None:
        if not self._in_step:
            # The board may last have seen any number. If it was this one, nothing is lost by its
            # taking an empty request for a repeat, and it cannot mistake the next for one.
            self._exchange(_EMPTY)

    def _next_frame(self, request: _Request) -> bytes:
        self._sequence = (self._sequence + 1) % 256
        return request_frame(self._sequence, *request)

    def _carry_out(self, request: _Request) -> tuple[int, ...]:
        self._get_in_step()
        reply = self._exchange(request)
        if reply.status == Status.REFUSED:
            access = "write" if request.operation == Operation.WRITE else "read"
            raise RefusedError(
                f"the board refused a {access} at 0x{request.address:06X}: it may have been reset, "
                "or be in use by another program. Try again"
            )
        if len(reply.words) != request.reply_words:
            raise NoResultError("the board's reply has the wrong length: load arraycal's design")
        return reply.words

    def _exchange(self, request: _Request) -> Reply:
        self._in_step = False
        frame = self._next_frame(request)
        # The reply to an empty request may be a repeat of any other.
        reply_bytes = 2 * request.reply_bytes if request.size else _LONGEST_REPLY_BYTES
        line_time_s = (len(frame) + reply_bytes) * BITS_PER_BYTE / self.port.baud
        heard = b""
        for attempt in range(ATTEMPTS):
            self.retries += attempt > 0
            deadline_s = self.port.now_s() + line_time_s + self.port.latency_s
            self.port.send(frame)
            finder = _Replies()
            while self.port.now_s() < deadline_s:
                arrived = self.port.receive()
                heard = (heard + arrived)[-2 * len(frame) :]
                for reply in finder.completed_by(arrived):
                    if reply.sequence == self._sequence:
                        self._answered = self._in_step = True
                        return reply
        raise NoResultError(self._diagnosis(frame, heard))

    def _diagnosis(self, request: bytes, heard: bytes) -> str:
        if self._answered and heard:
            return (
                f"{ATTEMPTS} replies in a row were damaged: check the cable, or lower the baud rate"
            )
        if self._answered:
            return "the board stopped answering: check its power and its cable"
        if request in heard:
            return "the port only echoes what is sent: name the board's port, not a loopback"
        symptom = "sends only unreadable bytes" if heard else "does not answer"
        return (
            f"the board {symptom} at {self.port.baud:,} baud: check that `baud` is the rate it was "
            "built for, that arraycal's design is loaded, and that this is the board's UART port"
        )
