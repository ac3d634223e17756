"""`mmap://` on plain files that hold a picture of each core's registers, and PYNQ-like objects."""

import errno
import mmap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arraycal import InputError, Plan, connect
from arraycal.device.driver import FrontEndTuning
from arraycal.device.memory_map import MemoryMap, open_memory_map
from arraycal.device.plan_words import plan_words
from arraycal.device.rates import Rates
from arraycal.device.registers import GENERATOR, RECEIVER

PLAN = Plan(31, offsets=[0, 3, 7, 20])
RATES = Rates(40e6, 10e6, 1e6)
MIB = 2**20
DRIVABLE = {"front_end": 1, "all_lags": 1, "peak": 1, "max_periods": 16}


def picture(block, plan=PLAN, **features):
    words = np.zeros(MIB // 4, "<u4")
    values = plan_words(plan) | {"identity": block.identity, "version": 1}
    values["features"] = block["features"].pack(**features)
    if block is RECEIVER:
        values["sample_rate"] = RATES.sample_rate_hz
        values |= {"built_frequency": RATES.frequency_word, "built_chip_step": RATES.chip_step}
    for name, value in values.items():
        words[block[name].offset // 4] = value
    table(words, block, "offsets")[:] = plan.offsets
    return words


def table(words, block, name):
    return words[block[name].offset // 4 :][: PLAN.elements]


@pytest.fixture
def memory(tmp_path, monkeypatch):
    """Writes pictures one after another into a file, after `lead` bytes, and gives their URLs."""
    monkeypatch.chdir(tmp_path)

    def write(*pictures, lead=0):
        Path("my memory").write_bytes(bytes(lead) + b"".join(map(bytes, pictures)))
        return [f"mmap://my%20memory?offset={lead + n * MIB:#x}" for n in range(len(pictures))]

    return write


@pytest.mark.parametrize("lead", [0, 0x3000, 0x1004])
def test_two_cores_in_one_file_are_read_and_written_in_place(memory, lead):
    before = [picture(RECEIVER, **DRIVABLE), picture(GENERATOR, traffic=1, correction_bits=16)]
    receiver, generator = memory(*before, lead=lead)
    weights = np.array([0.5, -0.5j, -1, 0.25 + 0.25j])
    with connect(receiver, generator=generator) as device:
        assert (device.plan, device.chip_rate_hz) == (PLAN, pytest.approx(1e6))
        assert not device.has_self_test
        device.tune(FrontEndTuning(shift=5))
        device.set_weights(weights)
        assert np.array_equal(device.weights(), weights)
    before[0][0x4C // 4 :][:4] = RATES.frequency_word, RATES.chip_step, 0, 5
    table(before[1], GENERATOR, "corrections")[:] = 0x4000, 0xC0000000, 0x8000, 0x20002000
    before[1][0x2C // 4] = 1
    assert Path("my memory").read_bytes() == bytes(lead) + b"".join(map(bytes, before))
    with pytest.raises(InputError, match="closed"):
        device.weights()


def test_any_object_with_read_and_write_is_a_port():
    class Mmio:
        def __init__(self, array):
            self.array = array

        def read(self, offset=0, length=4):
            return self.array.view("<i4")[offset // 4]

        def write(self, offset, data):
            assert type(data) is int
            self.array[offset // 4] = data

    generator = Mmio(picture(GENERATOR, weight_bits=12))
    with connect(Mmio(picture(RECEIVER, **DRIVABLE)), generator=generator) as device:
        assert device.plan == PLAN
        assert np.array_equal(device.set_weights([-1j] * 4), device.weights())
    assert list(table(generator.array, GENERATOR, "weights")) == [0x80000000] * 4
    with pytest.raises(InputError, match="an object with read and write"):
        connect(42)


@pytest.mark.parametrize(
    ("pictures", "cause"),
    [
        ([np.zeros(1024, "<u4")], "no arraycal receiver .its identity reads 0x00000000"),
        ([picture(GENERATOR)], "an arraycal generator, not a receiver"),
        ([picture(RECEIVER, front_end=1, all_lags=1)], "built without peak registers"),
        ([picture(RECEIVER, **DRIVABLE)[: 2**14]], "address range of 1 MiB"),
        ([picture(RECEIVER, **DRIVABLE)] * 2, "an arraycal receiver, not a generator"),
        (
            [picture(RECEIVER, **DRIVABLE), picture(GENERATOR, Plan(31, offsets=[0, 3, 8, 20]))],
            "build both from one plan",
        ),
    ],
)
def test_the_wrong_core_is_named_and_left_untouched(memory, pictures, cause):
    receiver, generator, *_ = *memory(*pictures), None
    with pytest.raises(InputError, match=cause):
        connect(receiver, generator=generator)
    assert Path("my memory").read_bytes() == b"".join(map(bytes, pictures))


def test_corrections_are_refused_where_they_would_not_correct_the_beam(memory):
    uneven = picture(GENERATOR, traffic=1, weight_bits=16, correction_bits=16)
    table(uneven, GENERATOR, "weights")[0] = 0x4000
    pictures = [
        picture(RECEIVER, **DRIVABLE),
        picture(GENERATOR, traffic=1, weight_bits=16),
        uneven,
    ]
    receiver, *generators = memory(*pictures)
    for generator, cause in zip(generators, ["only its codes", "unequal weights"], strict=True):
        with connect(receiver, generator=generator) as device:
            assert device.codes_are_alike() == (cause == "only its codes")
            with pytest.raises(InputError, match=cause):
                device.set_weights(np.ones(4))
    assert Path("my memory").read_bytes() == b"".join(map(bytes, pictures))


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mmap://", "takes a path"),
        ("mmap://my memory?base=0", "at most an offset"),
        ("mmap://my memory?offset=0&offset=4", "at most an offset"),
        ("mmap://my memory?offset=43C00000", "as in 0x43C00000"),
        ("mmap://my memory?offset=2", "multiple of 4"),
        ("mmap://my memory?offset=-4", "multiple of 4"),
        ("mmap://my memory?offset=0x200000", "the file ends before that"),
        ("mmap://elsewhere", "No such file"),
        ("mmap://.", "cannot map"),
    ],
)
def test_a_bad_url_is_bad_input(cli, memory, url, cause):
    memory(picture(RECEIVER))
    with pytest.raises(InputError, match=cause):
        connect(url)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    (path := tmp_path_factory.mktemp("map") / "page").write_bytes(bytes(4096))
    return path


@given(st.lists(st.sampled_from(["offset=", *"0148fx_ +-&=%?\0\u0664", "9" * 30])).map("".join))
def test_any_query_maps_or_is_bad_input(page, query):
    try:
        assert open_memory_map(f"mmap://{page}?{query}").read(0) == [0]
    except InputError as error:
        assert "offset" in str(error)


def test_a_range_that_is_shorter_than_a_block_is_mapped_as_far_as_it_goes(memory, monkeypatch):
    """UIO answers EINVAL to a mapping that is longer than its device's range."""
    memory(picture(RECEIVER))
    real = mmap.mmap

    def like_uio(descriptor, size, offset):
        if size > 2**16:
            raise OSError(errno.EINVAL, "Invalid argument")
        return real(descriptor, size, offset=offset)

    monkeypatch.setattr(mmap, "mmap", like_uio)
    bus = MemoryMap("my memory")
    assert bus.read(0) + bus.read(2**16 - 4) == [RECEIVER.identity, 0]
    with pytest.raises(InputError, match="only 0x10000 bytes"):
        bus.write(2**16 - 4, [1, 2])
    assert bus.read(2**16 - 4) == [0]
