"""Turns a verdict into a `Measurement`: in hertz and seconds, with what the user should know."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from arraycal.estimation import spectra
from arraycal.estimation.calibration import phase_rmse
from arraycal.estimation.measurement import Measurement
from arraycal.estimation.verdict import Verdict
from arraycal.receiver.acquisition import FALSE_ALARM_RATE
from arraycal.receiver.diagnosis import check_side, loop_length
from arraycal.receiver.history import Loss
from arraycal.receiver.levels import CLIPPED_WARNING
from arraycal.receiver.segments import Follower
from arraycal.receiver.tuning import Tuning

LOSS_WORDS: dict[Loss, str] = {
    "no_signal": "there was no signal",
    "missing_samples": "samples were replaced by zeros or padding",
    "dropped_samples": "samples were dropped",
    "sign_flip": "the carrier flipped its sign",
    "phase_jump": "the carrier's phase jumped",
    "disturbed": "the signal was disturbed, as by interference or a break,",
    "settling": "the radio was settling, or gave stale samples,",
    "other_signal": "the gains were not those of the rest",
    "buffer_wrap": "the transmitter's buffer wrapped",
}
_SHOWN_TIMES = 3
# Three slips may be a loop. They are, if the samples repeat with it about as well as with the code.
_LEAST_WRAPS = 3
_WRAP_REPEAT = 0.95
# Between these SNRs a radio's usual image exceeds the noise. Above them no radio was involved.
_IMAGE_SNR_DB = (35.0, 65.0)
# An image 40 dB down moves a phase by half a degree, which is worth a word.
_NAMED_IMAGE = 0.01


def summarise(
    tuning: Tuning,
    follower: Follower,
    verdict: Verdict,
    conjugate: bool,
    source_warnings: tuple[str, ...],
    phase_rmse_deg: float | None,
) -> Measurement:
    """The measurement that `verdict` makes, in the unit of the source's samples."""
    history, rate, sign = follower.history, tuning.sample_rate_hz, -1 if conjugate else 1
    fitted = verdict.measurement(tuning.chip_rate_hz)
    if fitted.noise is not None:
        image = follower.imbalance.variance * spectra.power(fitted.gains)
        fitted = replace(fitted, noise=fitted.noise.plus(image))
    unit = follower.cleaner.scale
    fitted = replace(fitted.without(np.full(tuning.plan.elements, unit)), peaks=fitted.peaks / unit)
    fitted = fitted.conjugated() if conjugate else fitted
    frequency, drift = history.carrier()
    carrier_hz = (frequency + verdict.cycles / history.first_period) * rate
    check_side(tuning, carrier_hz, conjugate)
    loop_warnings = _name_wraps(tuning, follower)
    # The pulse peaks half a chip after the chip starts.
    edge = history.origin + (verdict.first_lag - 0.5) / tuning.plan.length * history.first_period
    image_db = 20 * np.log10(abs(follower.imbalance.image) + 1e-30)
    details: dict[str, Any] = {
        "periods": follower.fold.periods,
        **fitted.details,
        "code_delay_s": (edge - history.start) % history.first_period / rate,
        "frequency_offset_hz": sign * (carrier_hz - tuning.centre_hz),
        "frequency_drift_hz_per_s": drift and sign * drift * rate**2,
        "clock_error_ppm": history.period and 1e6 * (history.period / tuning.period - 1),
        "clipped_fraction": follower.clipping.fraction,
        "false_alarm_rate": FALSE_ALARM_RATE,
        "left_out_s": history.lost.total() / rate,
        "left_out": _events(follower),
        "blanked_fraction": history.blanked / (follower.fold.periods * tuning.period),
        "tones": named_tones(tuning, follower),
        "image_db": image_db if abs(follower.imbalance.image) > _NAMED_IMAGE else None,
    }
    own_hz = sign * fitted.element_details["frequency_offset_hz"]
    return replace(
        fitted,
        warnings=(
            *fitted.warnings,
            *source_warnings,
            *_loss_warnings(tuning, follower),
            *loop_warnings,
            *_radio_warnings(tuning, follower, details, carrier_hz),
            *_accuracy_warnings(fitted, phase_rmse_deg),
        ),
        details=details,
        element_details={**fitted.element_details, "frequency_offset_hz": own_hz},
    )


def _name_wraps(tuning: Tuning, follower: Follower) -> list[str]:
    """Tell a looped buffer from dropped samples, which break the signal in the same way."""
    if follower.history.counts["dropped_samples"] < _LEAST_WRAPS or follower.specimen is None:
        return []
    loop = loop_length(tuning, follower.specimen, _WRAP_REPEAT)
    if loop is None:
        return []
    follower.history.rename("dropped_samples", "buffer_wrap")
    return [
        f"the transmitter loops {loop:,} samples, which is {loop / tuning.period:.4g} periods of "
        "the code: give it a whole number of periods"
    ]


def _events(follower: Follower) -> list[dict[str, Any]]:
    time_s = follower.reader.time_s
    return [
        {"start_s": time_s(event.start), "end_s": time_s(event.stop), "cause": event.cause}
        for event in follower.history.events
    ]


def named_tones(tuning: Tuning, follower: Follower) -> list[dict[str, float]]:
    """All but a DC offset that moves, and the mirror images in real samples."""
    return [
        {
            "frequency_hz": tone.frequency * tuning.sample_rate_hz,
            "level_db": 10 * np.log10(tone.power + 1e-30),
        }
        for tone in follower.tones
        if abs(tone.frequency) * tuning.period > 0.5 and (tuning.is_complex or tone.frequency > 0)
    ]


def _loss_warnings(tuning: Tuning, follower: Follower) -> Iterator[str]:
    history = follower.history
    for cause, count in history.counts.items():
        starts = [event.start for event in history.events if event.cause == cause][:_SHOWN_TIMES]
        times = ", ".join(f"{follower.reader.time_s(start):.4g}" for start in starts)
        more = f" and {count - len(starts):,} more times" * (count > len(starts))
        when = f" at {times} s{more}" if starts else f" {count:,} times"
        periods = round(history.lost[cause] / tuning.period)
        cost = (
            f"{periods:,} period{'s' * (periods != 1)} left out"
            if periods
            else "no period had to be left out"
        )
        yield f"{LOSS_WORDS[cause]}{when}: {cost}"


def _radio_warnings(
    tuning: Tuning, follower: Follower, details: dict[str, Any], carrier_hz: float
) -> Iterator[str]:
    if details["clipped_fraction"] > CLIPPED_WARNING:
        yield (
            f"{details['clipped_fraction']:.2%} of the values are clipped. The error bars include "
            "the distortion; lower the receiver's gain"
        )
    if details["blanked_fraction"]:
        yield (
            f"{100 * details['blanked_fraction']:.2g}% of the samples that were used held bursts, "
            "padding or the edge of a break, and were blanked"
        )
    for tone in details["tones"]:
        side = "above" if tone["level_db"] > 0 else "below"
        yield (
            f"a tone at {tone['frequency_hz']:.0f} Hz in the samples, "
            f"{abs(tone['level_db']):.0f} dB {side} the signal, was removed"
        )
    if details["image_db"] is not None:
        yield f"the radio's I/Q imbalance, an image {-details['image_db']:.0f} dB down, was removed"
    if follower.imbalance.is_hidden and _IMAGE_SNR_DB[0] < details["snr_db"] < _IMAGE_SNR_DB[1]:
        yield (
            "the carrier stands still at 0 Hz, where any I/Q imbalance of the radio passes for "
            "mismatch, and there is too little noise beside the signal to measure it by. It is "
            "not in the error bars: tune the radio a little off the carrier"
        )
    if tuning.is_complex and carrier_hz * tuning.centre_hz < 0:
        yield (
            "the signal lies nearer the mirror frequency than the IF. If the spectrum is mirrored, "
            "every phase is negated"
        )


def _accuracy_warnings(measurement: Measurement, phase_rmse_deg: float | None) -> Iterator[str]:
    if phase_rmse_deg is not None and (reached := phase_rmse(measurement)) > phase_rmse_deg:
        yield (
            f"the samples ended at a phase RMSE of {reached:.2g} degrees, short of the "
            f"{phase_rmse_deg:g} asked for"
        )
