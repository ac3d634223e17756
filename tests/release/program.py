"""A user's program, written for release 0.1.0. Do not bring it up to date: it must run as it is."""

import tempfile
from pathlib import Path

import numpy as np

import arraycal
import arraycal_gateware
import arraycal_sim

plan = arraycal.Plan(63, offsets=[0, 9, 21, 38])
gains = np.array([1, 0.8j, -0.7 + 0.5j, 0.4 - 0.9j])
codes = np.array([plan.chips(element) for element in range(1, 5)])
captured = arraycal.CapturedPeaks(plan=plan, peaks=codes @ (gains @ codes), peak_variance=0.1)
geometry = arraycal.Geometry(arraycal.grid_positions(2, 2, 0.07), 2.2e9, elevation_deg=90)
solved = arraycal.solve(captured, "mean", geometry=geometry)
corrections = arraycal.corrections(solved, arraycal.Steps(phase_step_deg=5.625), 10)

link = arraycal_sim.Link(sample_rate_hz=4e5, chip_rate_hz=1e5, snr_db=60, frequency_offset_hz=300)
transmission = arraycal_sim.Transmission(plan, gains, link, 16, 1)
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    arraycal_sim.save_waveform(transmission, folder / "probe.sigmf")
    recording = arraycal.open_recording(folder / "probe.sigmf").section(0.001)
    heard = arraycal.assess(arraycal.measure_recording(recording, plan, 1e5), 1)
    arraycal.save_result(heard, folder / "result.json")
    drift = arraycal.compare(heard, arraycal.load_result(folder / "result.json"))
    arraycal.save_corrections(solved, corrections, folder / "weights.csv", 12)
    weights = arraycal.read_gains(folder / "weights.csv", 4)

config = arraycal_gateware.ReceiverConfig(plan, "sliding", None, 4, 10)
loss_db = arraycal.free_space_loss_db(5e5, 2.2e9)
RESULTS = {
    "solved": [*solved.gain_db, *solved.phase_deg, *solved.phase_sigma_deg],
    "status": list(heard.status),
    "heard": [round(phase) for phase in heard.phase_deg],
    "drift": list(drift.exceeds_noise),
    "words": arraycal.weight_words(weights, 12).tolist(),
    "phase_codes": corrections.phase_codes.tolist(),
    "mismatch": arraycal.mismatch(arraycal.zero_force(plan, captured.peaks[0]))[1].tolist(),
    "predicted": arraycal.predict(plan, 30, capture="sliding").phase_rmse_deg,
    "needed": arraycal.required_snr_db(plan, phase_rmse_deg=0.5),
    "link": arraycal.link_snr_db(plan, arraycal.carrier_to_noise_dbhz(-20, loss_db, 5), 1e5),
    "receiver": [config.engine, config.peak_width, config.capture_samples(2)],
    "float": list(arraycal_sim.simulate_float(arraycal_sim.Experiment(config, 30, 50))),
}
