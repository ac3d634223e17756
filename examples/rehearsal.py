"""From a plan to a corrected array with no hardware: NumPy plays the array and the air.

Run `python examples/rehearsal.py`. To use real radios, replace `listen`.
"""

import numpy as np

import arraycal
from arraycal_sim import ElementWaveforms, element_waveforms

ELEMENTS = 8
SAMPLE_RATE_HZ = 2e6

plan = arraycal.recommend_plan(ELEMENTS)
rng = np.random.default_rng(1)
unknown = 10 ** (rng.uniform(-2, 2, ELEMENTS) / 20) * np.exp(2j * np.pi * rng.random(ELEMENTS))


def listen(waveforms: ElementWaveforms) -> arraycal.Recording:
    """What a probe hears of the looped buffers: their sum, off frequency and in noise."""
    samples = np.tile(unknown @ waveforms.samples, 20)[1234:]
    samples *= np.exp(2j * np.pi * 1700 / SAMPLE_RATE_HZ * np.arange(len(samples)))
    samples += rng.normal(0, 0.5, (len(samples), 2)) @ [1, 1j]
    return arraycal.Recording.from_array(samples, SAMPLE_RATE_HZ)


def calibrate(gains: np.ndarray | None) -> arraycal.Calibration:
    waveforms = element_waveforms(plan, SAMPLE_RATE_HZ, samples=4096, gains=gains)
    measurement = arraycal.measure_recording(listen(waveforms), plan, waveforms.chip_rate_hz)
    return arraycal.assess(measurement, reference="mean")


before = calibrate(None)
after = calibrate(arraycal.corrections(before).weights)
for name, result in (("before", before), ("after", after)):
    print(f"{name}: {result.gain_db.std():.2f} dB and {result.phase_deg.std():.2f} degrees RMS")
