"""Turns a fit into a `Measurement`: in hertz and seconds, with what the user should know."""

from collections.abc import Iterator

import numpy as np

from arraycal.codes.plan import Plan
from arraycal.errors import NoResultError
from arraycal.estimation import spectra
from arraycal.estimation.fit import MAX_DELAY_CHIPS, Fit, spacings
from arraycal.estimation.measurement import Measurement, name_elements
from arraycal.receiver.acquisition import FALSE_ALARM_RATE
from arraycal.receiver.levels import CLIPPED_WARNING, LevelMeter
from arraycal.receiver.tracking import Tracker
from arraycal.receiver.tuning import Tuning
from arraycal.theory.covariance import Covariance

# A pulse needs guard lags out to where its correlation stays under this, at a timing that is off
# by the second figure.
_TAIL_LEVEL = 0.05
_TIMING_ROOM_CHIPS = 0.25
# Noise alone raises one of the lags this far in one recording in 1,000.
_STRAY_CHANCE = 1e-3
_MOST_STRAY = 0.1
_STRAY_WARNING_DB = -35.0
# Between these SNRs a radio's usual image exceeds the noise. Above them no radio was involved.
_IMAGE_SNR_DB = (35.0, 65.0)


def summarise(
    tuning: Tuning, meter: LevelMeter, tracker: Tracker, lag: float, fit: Fit, conjugate: bool
) -> Measurement:
    """The measurement that `fit` makes, with element 1's pulse near `lag` in the fold."""
    plan, history = tuning.plan, tracker.history
    rate = tuning.recording.sample_rate_hz
    sign = -1 if conjugate else 1
    carrier_hz = history.frequency * rate
    # The pulse peaks half a chip after the chip starts.
    edge = (lag + fit.centre + fit.first_delay - 0.5) / plan.length
    delay = (history.first_start + edge * history.first_period) % history.first_period

    # An echo that shows in the quiet lags lies as strongly on the elements, where it cannot show.
    stray = _stray_power(fit) if plan.elements > 1 else 0.0
    if stray > _MOST_STRAY * spectra.power(fit.gains).mean():
        raise NoResultError(
            "lags that should be quiet hold a signal almost as strong as an element: an echo, "
            "elements that are not in the plan, or one that is a chip or more late. "
            "--plot shows where"
        )
    covariance = fit.covariance
    covariance[np.diag_indices_from(covariance)] += stray
    covariance /= meter.scale**2
    gains, peaks = fit.gains / meter.scale, fit.peaks / meter.scale
    if conjugate:
        gains, peaks, covariance = gains.conj(), peaks.conj(), covariance.conj()
    variances = covariance.diagonal().real.copy()
    lone_variance = fit.lag_variance / meter.scale**2
    snr_db = 10 * np.log10(np.median(spectra.power(gains)) / lone_variance)
    return Measurement(
        plan=plan,
        gains=gains,
        peaks=peaks,
        noise=Covariance(variances, lambda vector: covariance @ vector),
        warnings=(
            *_guard_warnings(plan, fit),
            *_link_warnings(tuning, meter, fit, stray),
            *_mirror_warnings(tuning, carrier_hz, snr_db),
        ),
        details={
            "periods": tracker.fold.periods,
            "snr_db": snr_db,
            "noise_enlargement_db": 10 * np.log10(variances.mean() / lone_variance),
            "code_delay_s": delay / rate,
            "frequency_offset_hz": sign * (carrier_hz - tuning.centre_hz),
            "frequency_drift_hz_per_s": history.drift and sign * history.drift * rate**2,
            "clock_error_ppm": history.period and 1e6 * (history.period / tuning.period - 1),
            "clipped_fraction": meter.clipped_fraction,
            "false_alarm_rate": FALSE_ALARM_RATE,
        },
        element_details={
            "delay_s": fit.delays / tuning.chip_rate_hz,
            "delay_sigma_s": fit.delay_sigmas / tuning.chip_rate_hz,
        },
    )


def _stray_power(fit: Fit) -> float:
    """The mean power of the unexplained lags that stand out, in the units of the gains."""
    energy = spectra.power(spectra.profile(fit.residual, 2))
    noise = fit.lag_variance * (1 - fit.noise.misfit / fit.noise.level)
    floor = max(noise, float(np.median(energy)))
    threshold = floor * np.log(len(energy) / _STRAY_CHANCE)
    outstanding = energy[energy > max(threshold, energy.max() / 10)]
    return float(outstanding.mean()) if len(outstanding) else 0.0


def _guard_warnings(plan: Plan, fit: Fit) -> Iterator[str]:
    lags = np.arange(0, min(plan.length / 2, 16), 1 / 16)
    correlation = np.abs(spectra.profile_at(spectra.power(fit.pulse), lags))
    noise = np.sqrt(fit.lag_variance / spectra.power(fit.gains).sum())
    tails = correlation >= min(_TAIL_LEVEL + 4 * noise, 0.2) * correlation[0]
    needed = int(lags[tails][-1] + _TIMING_ROOM_CHIPS) + 1
    nearest = int(spacings(plan).min())
    if plan.elements > 1 and nearest < needed:
        yield (
            f"too few guard lags: this pulse needs offsets {needed} chips apart, and the plan has "
            f"{nearest}. The leak is removed only if all elements share one pulse and one delay, "
            "and the error bars assume that they do; `arraycal plan` leaves guard lags"
        )


def _link_warnings(tuning: Tuning, meter: LevelMeter, fit: Fit, stray: float) -> Iterator[str]:
    if meter.clipped_fraction > CLIPPED_WARNING:
        yield (
            f"{meter.clipped_fraction:.2%} of the values are clipped. The error bars include the "
            "distortion; lower the receiver's gain"
        )
    misfit = fit.lag_variance * fit.noise.misfit / fit.noise.level
    level_db = 10 * np.log10(max(stray, misfit) / spectra.power(fit.gains).mean() + 1e-30)
    if level_db > _STRAY_WARNING_DB and tuning.plan.elements > 1:
        yield (
            f"the plan leaves a signal unexplained, {-level_db:.0f} dB below an element: an echo, "
            "distortion, or elements that are not in the plan. The error bars are widened for it"
        )
    late = np.abs(fit.delays) > MAX_DELAY_CHIPS
    if late.any():
        yield (
            f"the delay of {name_elements(late)} is beyond "
            f"{MAX_DELAY_CHIPS} chips, so the gain reads low: use a chip rate under "
            f"{tuning.chip_rate_hz / 2:g} Hz"
        )


def _mirror_warnings(tuning: Tuning, carrier_hz: float, snr_db: float) -> Iterator[str]:
    recording = tuning.recording
    if not recording.is_complex:
        return
    turns = abs(carrier_hz) * recording.sample_count / recording.sample_rate_hz
    if turns < 0.5 and _IMAGE_SNR_DB[0] < snr_db < _IMAGE_SNR_DB[1]:
        yield (
            "the carrier stands still at 0 Hz, where any I/Q imbalance of the radio passes for "
            "mismatch and is not in the error bars: tune the radio a little off the carrier"
        )
    if carrier_hz * tuning.centre_hz < 0:
        yield (
            "the signal lies nearer the mirror frequency than the IF. If the spectrum is mirrored, "
            "every phase is negated: see --conjugate"
        )
