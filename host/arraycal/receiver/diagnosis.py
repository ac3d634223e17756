"""When there is no result, looks in the samples for a cause that the verdict cannot see."""

from dataclasses import replace

import numpy as np
from scipy import fft

from arraycal.arrays import Samples
from arraycal.errors import Refusal
from arraycal.estimation import spectra
from arraycal.estimation.search_range import near_search_hz
from arraycal.receiver.acquisition import FALSE_ALARM_RATE, acquire, widest_search_hz
from arraycal.receiver.cleaning import Window
from arraycal.receiver.tuning import MAX_CLOCK_ERROR, Tuning

# The whole band is searched over this many periods, and for at most a share of the usual limit.
_WIDE_SPAN_PERIODS = 16
_WIDE_SHARE = 0.05
_MOST_SAMPLES = 2**20
# Samples repeat at a lag if their correlation there is this many times that of noise, and they
# repeat better than at the code's period if it is higher by the second figure.
_REPEAT_SIGMAS = 8.0
_BETTER_REPEAT = 1.2
_NEAREST_SAMPLE = 0.9
# A radio's own filter shapes its noise by a few decibels. This much more is a transmitter.
_INTERFERENCE_DB = 15.0
_SPECTRUM_BINS = 64


def true_cause(tuning: Tuning, window: Window, refusal: Refusal | None, conjugate: bool) -> Refusal:
    """The refusal to give, where the verdict gave `refusal` or no signal was found at all."""
    if refusal is not None and refusal.cause in ("clipped", "radio_channel"):
        return refusal
    samples = window.samples[:_MOST_SAMPLES]
    return (
        _elsewhere(tuning, samples, conjugate)
        or _loop(tuning, window)
        or refusal
        or _no_signal(tuning, window)
    )


def check_side(tuning: Tuning, carrier_hz: float, conjugate: bool) -> None:
    """Refuse a carrier that is close to the mirror frequency, and not to the IF."""
    near_hz = near_search_hz(tuning.plan, tuning.chip_rate_hz)
    if tuning.is_complex and abs(carrier_hz + tuning.centre_hz) < near_hz < abs(
        carrier_hz - tuning.centre_hz
    ):
        raise _mirrored(carrier_hz, conjugate)


def _mirrored(carrier_hz: float, conjugate: bool) -> Refusal:
    return Refusal(
        "mirrored",
        f"the signal is on the mirror frequency, at {carrier_hz:.6g} Hz in the samples. Either the "
        f"IF has the wrong sign, or the spectrum is {'not ' * conjugate}mirrored (by swapped I "
        "and Q or a high-side oscillator), which negates every phase",
    )


def _elsewhere(tuning: Tuning, samples: Samples, conjugate: bool) -> Refusal | None:
    """The plan's signal, outside the search."""
    half_rate = tuning.sample_rate_hz / 2
    affordable = _WIDE_SHARE * widest_search_hz(tuning.plan.length, tuning.chip_rate_hz)
    others = [replace(tuning, search_hz=min(half_rate, max(affordable, tuning.search_hz)))]
    if tuning.is_complex and tuning.centre_hz and affordable < half_rate:
        others.append(replace(tuning, centre_hz=-tuning.centre_hz))
    for other in others:
        found = acquire(other, samples, longest=_WIDE_SPAN_PERIODS)
        if found is None or not found.sharp:
            continue
        found_hz = found.frequency * tuning.sample_rate_hz
        if tuning.is_complex:
            found_hz = spectra.wrapped(found_hz, tuning.sample_rate_hz)
        offset_hz = found_hz - tuning.centre_hz
        if abs(offset_hz) <= tuning.search_hz:
            return None
        if tuning.is_complex and abs(found_hz + tuning.centre_hz) <= tuning.search_hz:
            return _mirrored(found_hz, conjugate)
        return Refusal(
            "carrier_outside_search",
            f"no signal within {tuning.search_hz:.6g} Hz of the IF, but the plan's signal is there "
            f"with its carrier {-offset_hz if conjugate else offset_hz:+.0f} Hz from the IF. If "
            "that is this array, move the IF or widen the search",
        )
    return None


def loop_length(tuning: Tuning, window: Window, advantage: float = _BETTER_REPEAT) -> int | None:
    """The samples after which the signal repeats, if that is no whole number of periods.

    It must repeat there better than after one period, by the factor `advantage`.
    """
    samples = window.samples[:_MOST_SAMPLES]
    count, period = len(samples), tuning.period
    size = fft.next_fast_len(2 * count)
    lags = np.arange(2 * count // 3)
    correlation = np.abs(fft.ifft(spectra.power(fft.fft(samples, size)))[: len(lags)]) / (
        count - lags
    )
    correlation /= correlation[0] + 1e-30
    slack = tuning.samples_per_chip / 2 + 2 * MAX_CLOCK_ERROR * lags
    whole = np.abs(spectra.wrapped(lags, period)) <= slack
    later = lags > period / 4
    other = correlation * (later & ~whole & spectra.summits(correlation))
    noise = np.median(correlation[later]) if later.any() else 1.0
    at_period = correlation[whole & later & (lags < 1.5 * period)].max(initial=0)
    if other.max() <= max(_REPEAT_SIGMAS * noise, advantage * at_period):
        return None
    # Every multiple of the loop repeats as well as the loop does, but for the rounding to samples.
    other *= other > other.max() * _NEAREST_SAMPLE
    return int(np.argmax(spectra.summits(other)))


def _loop(tuning: Tuning, window: Window) -> Refusal | None:
    loop, period = loop_length(tuning, window), tuning.period
    if loop is None:
        return None
    return Refusal(
        "loop_length",
        f"the signal repeats every {loop:,} samples, which is {loop / period:.4g} periods of the "
        "code. Either the transmitter loops a buffer that holds no whole number of periods, or the "
        "chip rate, the sample rate or the code's length is not the transmitter's",
    )


def _no_signal(tuning: Tuning, window: Window) -> Refusal:
    nothing = f"no signal: the plan was not found within {tuning.search_hz:.6g} Hz of the IF"
    samples = window.samples[:_MOST_SAMPLES]
    if len(samples) >= 16 * _SPECTRUM_BINS:
        rows = samples[: len(samples) // _SPECTRUM_BINS * _SPECTRUM_BINS].reshape(
            -1, _SPECTRUM_BINS
        )
        power = spectra.power(fft.fft(rows * np.hanning(_SPECTRUM_BINS))).mean(axis=0)
        frequency = fft.fftfreq(_SPECTRUM_BINS)
        away_hz = (
            spectra.wrapped(frequency - tuning.centre_hz / tuning.sample_rate_hz, 1)
            * tuning.sample_rate_hz
        )
        near = np.abs(away_hz) <= max(tuning.chip_rate_hz / 2, np.abs(away_hz).min())
        excess_db = 10 * np.log10(power[near].mean() / (np.quantile(power, 0.25) + 1e-30) + 1e-30)
        if excess_db > _INTERFERENCE_DB:
            return Refusal(
                "interference",
                f"{nothing}. Its band holds strong interference, {excess_db:.0f} dB above the rest "
                "of the spectrum, such as the array's own traffic. Turn that off, raise the level "
                "of the codes, or record for longer",
            )
    tones = " There is only a steady tone: is the transmitter sending its code?" * bool(
        window.tones
    )
    return Refusal(
        "no_signal",
        f"{nothing} (false-alarm rate {FALSE_ALARM_RATE:g}).{tones} Check the rates, the sample "
        "format, the IF and the sequence, or widen the search",
    )
