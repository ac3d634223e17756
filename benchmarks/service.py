"""Accuracy across the band, and under traffic. Run `python -m benchmarks.service`.

Every link is `Link.impaired` at 4 samples a chip: any delay and carrier offset, 20 ppm, a DC offset
and a bandwidth of 0.6. Errors are against the truth, about the array's mean.
"""

import json
import time
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import numpy as np

import arraycal
from arraycal import Measurement, Plan, Recording
from arraycal.arrays import ComplexArray
from arraycal_sim import Link, Traffic, Transmission

CHIP_RATE_HZ, SAMPLE_RATE_HZ = 1e6, 4e6
WIDEBAND_PLAN = arraycal.recommend_plan(16, length=511)
SERVING_PLAN = arraycal.recommend_plan(12, length=127)
# In the main beam of 12 elements, this puts the traffic 40 dB above the sum of the codes.
INJECTION_DB = -29.0
SERVING_PERIODS, SERVING_SNR_DB = 100, 45.0


def link_for(plan: Plan, seed: int, **others: Any) -> Link:
    return Link.impaired(
        plan, sample_rate_hz=SAMPLE_RATE_HZ, chip_rate_hz=CHIP_RATE_HZ, seed=seed, **others
    )


def gains_for(plan: Plan, seed: int, spread_db: float = 3.0) -> ComplexArray:
    """As in an array that was calibrated once: within 30 degrees of each other's mean."""
    levels, turns = np.random.default_rng([seed, 1]).uniform(-0.5, 0.5, (2, plan.elements))
    return 10 ** (spread_db * levels / 20) * np.exp(1j * np.radians(60) * turns)


def recorded(sent: Transmission) -> Recording:
    return Recording.from_array(sent.samples().astype(np.complex64), SAMPLE_RATE_HZ)


def about_mean(ratios: ComplexArray) -> ComplexArray:
    """Nepers and radians, as the real and the imaginary part."""
    logs = np.log(ratios / ratios[0])
    return logs - logs.mean(axis=0)


def rms(values: Any) -> float:
    """Of either part of complex values."""
    return float(np.sqrt(np.mean(np.abs(values) ** 2) / 2))


def in_sigmas(measured: Measurement, errors: ComplexArray) -> ComplexArray:
    return errors / np.radians(arraycal.assess(measured, "mean").phase_sigma_deg)


def across_the_band(trials: int) -> dict[str, float]:
    plan, core = WIDEBAND_PLAN, np.linspace(-0.4, 0.4, 81)
    left: dict[int | None, list[ComplexArray]] = {16: [], 32: [], 48: [], None: []}
    scores = []
    for seed in range(trials):
        delays, later, turns = np.random.default_rng([seed, 2]).random((3, plan.elements, 1))
        delays, later, echoes = 1.2 * delays, 1 + 5 * later, 10**-0.8 * np.exp(2j * np.pi * turns)
        own = tuple(zip(later.flat, echoes.flat, strict=True))
        link = link_for(
            plan, seed, snr_db=52, element_delays_chips=tuple(delays.flat), element_echoes=own
        )
        sent = Transmission(plan, gains_for(plan, seed), link, seed=seed)
        measured = arraycal.measure_recording(recorded(sent), plan, CHIP_RATE_HZ)
        response = arraycal.measure_response(measured, CHIP_RATE_HZ, "mean")
        turn = -2j * np.pi * np.append(core, response.frequencies_hz / CHIP_RATE_HZ)
        truth = sent.gains[:, None] * np.exp(turn * delays) * (1 + echoes * np.exp(turn * later))
        scores.append(rms(about_mean(response.values / truth[:, len(core) :]) / response.sigmas))
        for taps, errors in left.items():
            filters = arraycal.design_equalisers(response, SAMPLE_RATE_HZ, taps)
            errors.append(about_mean(filters.at(core * CHIP_RATE_HZ) * truth[:, : len(core)]))
    figures = {"response_error_in_sigmas": float(np.sqrt(np.mean(np.square(scores))))}
    for taps, errors in left.items():
        name, logs = f"equalised_{taps or 'default'}_taps", np.array(errors)
        figures[f"{name}_gain_db"] = 20 / np.log(10) * logs.real.std()
        figures[f"{name}_phase_deg"] = np.degrees(logs.imag.std())
    figures["equalised_worst_trial_phase_deg"] = np.degrees(logs.imag.std(axis=(1, 2)).max())
    return figures


def under_traffic(trials: int) -> dict[str, float]:
    plan, figures, clear = SERVING_PLAN, {}, 0.0
    cases = {
        "no_traffic": None,
        "linear": Traffic(injection_db=INJECTION_DB, modulation="gaussian"),
    }
    for backoff_db in (15, 12, 9, 6, 3):
        cases[f"backoff_{backoff_db}_db"] = Traffic(
            injection_db=INJECTION_DB, modulation="gaussian", backoff_db=backoff_db
        )
    for name, traffic in cases.items():
        errors, scores, snrs_db = [], [], []
        for seed in range(trials):
            link = link_for(plan, seed, snr_db=SERVING_SNR_DB)
            sent = Transmission(
                plan, gains_for(plan, seed), link, SERVING_PERIODS, seed, traffic=traffic
            )
            source: Any = recorded(sent)
            if traffic:
                copy = recorded(sent.traffic_copy())
                source = arraycal.TrafficCanceller(source, copy, plan, CHIP_RATE_HZ)
            measured = arraycal.measure_recording(source, plan, CHIP_RATE_HZ)
            errors.append(about_mean(measured.gains / sent.gains))
            scores.append(in_sigmas(measured, errors[-1]))
            snrs_db.append(measured.details["snr_db"])
        clear = clear or rms(errors)
        figures[f"{name}_rmse_ratio"] = rms(errors) / clear
        figures[f"{name}_error_in_sigmas"] = rms(scores)
        figures[f"{name}_snr_db"] = float(np.mean(snrs_db))
    return figures


def against_prediction(trials: int) -> dict[str, float]:
    """The simulated RMSE over the predicted one, with no copy."""
    plan, figures = SERVING_PLAN, {}
    aside = np.exp(0.72j * np.arange(plan.elements))
    for name, injection_db, steering, symbols in (
        ("main_beam", 0, None, 1.0),
        ("sidelobe", -14, aside, 1.0),
        ("wide_traffic", 0, None, 2.5),
        ("narrow_traffic", 0, None, 0.5),
    ):
        traffic = Traffic(
            injection_db=injection_db, steering=steering, symbol_rate_hz=symbols * CHIP_RATE_HZ
        )
        variances = []
        for seed in range(trials):
            link = link_for(plan, seed, snr_db=40)
            sent = Transmission(plan, gains_for(plan, seed, 0), link, 100, seed, traffic=traffic)
            measured = arraycal.measure_recording(recorded(sent), plan, CHIP_RATE_HZ)
            period_snr_db = arraycal.predict_traffic(
                plan,
                injection_db,
                period_snr_db=20,
                sidelobe_db=sent.sidelobe_db or 0.0,
                symbols_per_chip=symbols,
            ).period_snr_db
            wanted = np.radians(arraycal.predict(plan, period_snr_db + 20).phase_rmse_deg)
            # Against one element, each part has twice the variance that it has about the mean.
            variances.append(np.var(about_mean(measured.gains / sent.gains), ddof=1) / wanted**2)
        figures[f"simulated_over_predicted_{name}"] = float(np.sqrt(np.mean(variances)))
    return figures


def speed() -> dict[str, float]:
    plan, traffic = SERVING_PLAN, Traffic(injection_db=INJECTION_DB)
    link = link_for(plan, 0, snr_db=55)
    sent = Transmission(plan, gains_for(plan, 0), link, 4000, traffic=traffic)
    probe, copy = recorded(sent), recorded(sent.traffic_copy())
    start = time.process_time()
    count = sum(
        len(b.values) for b in arraycal.TrafficCanceller(probe, copy, plan, CHIP_RATE_HZ).blocks()
    )
    return {"canceller_million_samples_per_s": count / 1e6 / (time.process_time() - start)}


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument(
        "--trials", type=int, default=20, help="of each case; twice as many of some"
    )
    trials = parser.parse_args().trials
    figures = {"trials": float(trials)} | across_the_band(trials) | under_traffic(trials)
    figures |= against_prediction(2 * trials) | speed()
    Path("build/bench").mkdir(parents=True, exist_ok=True)
    Path("build/bench/service.json").write_text(json.dumps(figures, indent=2) + "\n")
    for name, value in figures.items():
        print(f"{name:40} {value:10.4f}")


if __name__ == "__main__":
    main()
