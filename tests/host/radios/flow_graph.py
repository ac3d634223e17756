"""A GNU Radio flow graph: loops a file for each element, and writes their sum to standard output.

Its argument is a JSON object of each file's name and its element's gain.
"""

import json
import os
import sys

# GNU Radio logs to standard output, so the samples get that descriptor to themselves.
samples = os.dup(1)
os.dup2(2, 1)

from gnuradio import blocks, channels, gr  # noqa: E402

graph, total = gr.top_block(), blocks.add_cc()
for port, (name, gain) in enumerate(json.loads(sys.argv[1]).items()):
    looped = blocks.file_source(gr.sizeof_gr_complex, name, True)
    graph.connect(looped, blocks.multiply_const_cc(complex(gain)), (total, port))
channel = channels.channel_model(
    noise_voltage=1.5,
    frequency_offset=0.0031,
    epsilon=1 + 30e-6,
    taps=[1, 0.2j, -0.05],
    noise_seed=1,
)
graph.connect(total, channel, blocks.file_descriptor_sink(gr.sizeof_gr_complex, samples))
graph.run()
