"""The report's figure of the elements across the band."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from arraycal.beam.equalisers import Equalisers
from arraycal.estimation.response import Response
from arraycal.report.plots import GREY, WIDTH_INCHES

# With more elements than this, their error bands would hide the lines.
_MOST_SHADED = 32
_LABELS = ("gain (dB)", "phase (degrees)")


def response_figure(response: Response, equalisers: Equalisers | None) -> Figure:
    """Each element's gain and phase against frequency and, beside them, what equalisers leave."""
    figure = Figure(figsize=(WIDTH_INCHES, 5.6), layout="constrained")
    grid = figure.subplots(2, 1 + (equalisers is not None), sharex=True, squeeze=False)
    hertz, calibration = response.frequencies_hz, response.calibration
    elements = len(response.values)
    scale = ScalarMappable(Normalize(0.5, elements + 0.5), colormaps["turbo"].resampled(elements))
    colours = scale.to_rgba(np.arange(1, elements + 1))
    width = 1.2 if elements <= _MOST_SHADED else 0.5

    def draw(column: int, title: str, gains: np.ndarray, phases: np.ndarray) -> None:
        grid[0, column].set_title(title)
        for axes, rows, label in zip(grid[:, column], (gains, phases), _LABELS, strict=True):
            lines = np.stack(np.broadcast_arrays(hertz, rows), axis=-1)
            axes.add_collection(LineCollection(list(lines), colors=colours, linewidths=width))
            axes.set(ylabel=label, xlim=(hertz[0], hertz[-1]))
            axes.autoscale_view()
            axes.grid(alpha=0.3)
        grid[1, column].set_xlabel("frequency from the carrier")
        grid[1, column].xaxis.set_major_formatter(EngFormatter("Hz"))
        grid[1, column].xaxis.set_major_locator(MaxNLocator(10 // grid.shape[1]))

    phases = response.phase_deg - calibration.phase_deg[:, None]
    phases -= 360 * np.rint(phases[:, [np.abs(hertz).argmin()]] / 360)
    measured = (response.gain_db - calibration.gain_db[:, None], phases)
    sigmas = (response.gain_sigma_db, response.phase_sigma_deg)
    draw(0, "measured", *measured)
    if elements <= _MOST_SHADED:
        for axes, rows, spreads in zip(grid[:, 0], measured, sigmas, strict=True):
            axes.set_ylim(axes.get_ylim())
            for row, sigma, colour in zip(rows, spreads, colours, strict=True):
                axes.fill_between(hertz, row - 2 * sigma, row + 2 * sigma, fc=colour, alpha=0.2)
    if equalisers is not None:
        live = np.abs(equalisers.taps).max(axis=1) > 0
        inside = (hertz >= equalisers.band_hz[0]) & (hertz <= equalisers.band_hz[1])
        left = np.where(live[:, None] & inside, response.values * equalisers.at(hertz), np.nan)
        left /= np.nanmedian(np.abs(left))
        draw(1, "with the equalisers", 20 * np.log10(np.abs(left)), np.angle(left, deg=True))
        for axes, spreads in zip(grid[:, 1], sigmas, strict=True):
            usual = 2 * np.median(spreads[live], axis=0)
            axes.fill_between(hertz, -usual, usual, fc=GREY, alpha=0.25, zorder=0)
    figure.colorbar(scale, ax=grid, label="element", ticks=MaxNLocator(integer=True), aspect=40)
    return figure
