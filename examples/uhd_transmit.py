"""Loop each element's waveform from a USRP, through UHD's Python API, until Ctrl-C.

NEVER RUN ON HARDWARE. The calls were checked against UHD's `python/uhd/usrp/multi_usrp.py` and the
signatures in its 4.3 module. It transmits, so connect loads or antennas that you may use.

    arraycal waveform --plan plan.toml --per-element --samples 4096 --sample-rate 2e6 --out tx.npy
    python uhd_transmit.py type=x300 tx.npy 2e6 2.4e9

Tuning can change the phases between a USRP's channels. So the script tunes once, and picks up the
file again whenever it is rewritten, as with `--gains corrections.csv`.
"""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import uhd

# Below full scale, since the converter's filters overshoot between samples.
LEVEL = 0.7
GAIN_DB = 10

arguments, path, sample_rate_hz, carrier_hz = sys.argv[1:]
channels = list(range(len(np.load(path))))

usrp = uhd.usrp.MultiUSRP(arguments)
for channel in channels:
    usrp.set_tx_rate(float(sample_rate_hz), channel)
    usrp.set_tx_freq(uhd.types.TuneRequest(float(carrier_hz)), channel)
    usrp.set_tx_gain(GAIN_DB, channel)
if abs(usrp.get_tx_rate() / float(sample_rate_hz) - 1) > 1e-6:
    sys.exit(f"write the waveforms again for this USRP's rate, {usrp.get_tx_rate():.12g} Hz")

stream_arguments = uhd.usrp.StreamArgs("fc32", "sc16")
stream_arguments.channels = channels
streamer = usrp.get_tx_stream(stream_arguments)

# A start time makes all channels begin on the same sample.
metadata = uhd.types.TXMetadata()
metadata.time_spec = usrp.get_time_now() + uhd.types.TimeSpec(0.5)
metadata.has_time_spec = True
loaded = None
with suppress(KeyboardInterrupt):
    while True:
        if (written := Path(path).stat().st_mtime_ns) != loaded:
            buffer, loaded = np.tile(LEVEL * np.load(path), 16).astype(np.complex64), written
        streamer.send(buffer, metadata, 2.0)
        metadata.has_time_spec = False

metadata.end_of_burst = True
streamer.send(np.zeros((len(channels), 1), np.complex64), metadata)
