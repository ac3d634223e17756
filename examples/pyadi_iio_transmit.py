"""Loop each element's waveform from an Analog Devices transceiver, through pyadi-iio.

NEVER RUN ON HARDWARE. The calls were checked against pyadi-iio's `adi/rx_tx.py` and
`adi/ad936x.py`. This is for an AD9361, which has two channels; other parts take the same buffers.
It transmits, so connect loads or antennas that you may use.

    arraycal waveform --plan plan.toml --per-element --samples 4096 --sample-rate 4e6 --out tx.npy
    python pyadi_iio_transmit.py ip:HOST tx.npy 4e6 2.4e9
"""

import sys

import adi
import numpy as np

# pyadi-iio casts to int16 with no scaling or clipping. Its own examples peak at this word.
FULL_SCALE = 2**14
GAIN_DB = -30

uri, path, sample_rate_hz, carrier_hz = sys.argv[1:]
waveforms = np.load(path)

radio = adi.ad9361(uri=uri)
radio.sample_rate = int(float(sample_rate_hz))
radio.tx_rf_bandwidth = int(float(sample_rate_hz))
radio.tx_lo = int(float(carrier_hz))
radio.tx_hardwaregain_chan0 = radio.tx_hardwaregain_chan1 = GAIN_DB
radio.tx_enabled_channels = list(range(len(waveforms)))
radio.tx_cyclic_buffer = True

rows = list(np.round(FULL_SCALE * waveforms))
radio.tx(rows if len(rows) > 1 else rows[0])
try:
    input("Transmitting. Run arraycal calibrate, then press Enter to stop. ")
finally:
    radio.tx_destroy_buffer()
