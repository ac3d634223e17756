"""An array on the air, made with plain NumPy, and servers for it. All listen on 127.0.0.1."""

import contextlib
import socket
import struct
import sys
import threading
import time
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import signal

from arraycal import Plan

GREETING = b"RTL0" + struct.pack(">II", 5, 29)


@dataclass
class Air:
    """One seamless loop of five elements at 250 kS/s, with its carrier 1,230 Hz high."""

    plan = Plan(63, offsets=[0, 7, 16, 30, 41])
    options = "--length 63 --offsets 0,7,16,30,41 --chip-rate 62500 --sample-rate 250e3"
    rate_hz = 250e3
    gains = np.array([1, 0.8j, -0.7 + 0.5j, 0.4 - 0.9j, -0.9])
    command = (sys.executable, "-m", "arraycal")

    def samples(self, periods=200, if_hz=0.0):
        chips = self.gains @ [self.plan.chips(element) for element in range(1, 6)]
        held = np.tile(np.repeat(chips, 4), periods)
        shaped = np.fft.ifft(np.fft.fft(held) * np.fft.fft(signal.firwin(15, 0.3), len(held)))
        cycles = round((if_hz + 1230) / self.rate_hz * len(held))
        noise = np.random.default_rng(0).normal(0, 0.3, (len(held), 2)) @ [1, 1j]
        turned = shaped * np.exp(2j * np.pi * cycles * np.arange(len(held)) / len(held))
        return ((turned + noise) / 6).astype(np.complex64)

    def cu8(self, **options):
        return (
            np.rint(127.5 + 127 * self.samples(**options).view(np.float32)).astype("u1").tobytes()
        )

    def check(self, result, within_deg=0.6):
        rows = result["elements"]
        assert [row["status"] for row in rows] == ["ok"] * 5
        found = [10 ** (r["gain_db"] / 20) * np.exp(1j * np.radians(r["phase_deg"])) for r in rows]
        assert np.abs(np.log(found / self.gains)).max() < np.radians(within_deg)


@pytest.fixture(scope="session")
def air():
    return Air()


@pytest.fixture
def serve():
    """Runs `handler(listener, done)` in a thread, and gives its port."""
    done, threads = threading.Event(), []

    def start(handler):
        listener = socket.create_server(("127.0.0.1", 0))
        listener.settimeout(30)

        def run():
            with listener, contextlib.suppress(OSError):
                handler(listener, done)

        threads.append(threading.Thread(target=run, daemon=True))
        threads[-1].start()
        return listener.getsockname()[1]

    yield start
    done.set()
    for thread in threads:
        thread.join(5)


@pytest.fixture
def rtl_server(serve):
    """An rtl_tcp server that sends `data` after its commands, and then closes, stalls or loops."""

    def start(data, then="close", greeting=GREETING, commands=None):
        def handler(listener, done):
            with listener.accept()[0] as client:
                client.sendall(greeting)
                asked = client.recv(100)
                if commands is not None:
                    commands.extend(struct.iter_unpack(">BI", asked))
                # An odd number of bytes cuts a sample in two.
                client.sendall(data[:1001])
                time.sleep(0.01)
                client.sendall(data[1001:])
                while then != "close" and not done.wait(0.02):
                    client.sendall(data if then == "loop" else b"")

        return f"rtl_tcp://127.0.0.1:{serve(handler)}"

    return start
