"""The report's figures of the array at the carrier."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from arraycal.arrays import FloatArray
from arraycal.beam.comparison import BeamComparison
from arraycal.beam.pattern import Aperture
from arraycal.estimation.calibration import Calibration

WIDTH_INCHES = 10
SHOWN_RANGE_DB = 40
MOST_LABELS = 100
BLUE, ORANGE, RED, GREY = "#1b6ca8", "#d9822b", "#c0392b", "#8a8f98"

_BEAM_STYLES = {
    "ideal": {"color": GREY, "linewidth": 3.5, "alpha": 0.6},
    "before": {"color": ORANGE, "linewidth": 1.2},
    "after": {"color": BLUE, "linewidth": 1.2},
}


def mismatch_figure(calibration: Calibration) -> Figure:
    """Gain and phase against the element's number, with bars of two sigmas."""
    figure = Figure(figsize=(WIDTH_INCHES, 4.8), layout="constrained")
    gain_axes, phase_axes = figure.subplots(2, sharex=True)
    status = np.array(calibration.status)
    numbers = np.arange(1, len(status) + 1)
    size = 4 if len(status) <= 200 else 1.5
    for axes, values, sigmas, label in (
        (gain_axes, calibration.gain_db, calibration.gain_sigma_db, "gain (dB)"),
        (phase_axes, calibration.phase_deg, calibration.phase_sigma_deg, "phase (degrees)"),
    ):
        for name, colour in (("ok", BLUE), ("weak", ORANGE)):
            if (chosen := status == name).any():
                bars = 2 * sigmas[chosen] if np.isfinite(sigmas[chosen]).all() else None
                axes.errorbar(
                    numbers[chosen],
                    values[chosen],
                    bars,
                    fmt="o",
                    color=colour,
                    markersize=size,
                    elinewidth=1,
                    capsize=size / 2,
                    label=name,
                )
        if len(dead := numbers[status == "dead"]):
            span = axes.get_xaxis_transform()
            axes.vlines(dead, 0, 1, transform=span, color=RED, linestyle=":", label="dead")
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    if np.nanmax(np.abs(calibration.phase_deg)) > 120:
        phase_axes.set_yticks(range(-180, 181, 90))
    phase_axes.set_xlabel("element")
    phase_axes.locator_params(axis="x", integer=True)
    figure.legend(*gain_axes.get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def aperture_figure(calibration: Calibration, coordinates: FloatArray, labels: list[str]) -> Figure:
    """Gain and phase as colours at each element's place (V, 2)."""
    across, up = np.ptp(coordinates, axis=0)
    is_strip = up <= across / 8
    figure = Figure(figsize=(WIDTH_INCHES, 3.2 if is_strip else 4.3), layout="constrained")
    dead = np.isnan(calibration.gain_db)
    area = min(
        200,
        2e5 / len(dead) ** 2 + 4
        if is_strip
        else max(12_000 / len(dead), min(14, 40_000 / len(dead))),
    )
    widest_phase = max(np.nanmax(np.abs(calibration.phase_deg)), 1e-3)
    panels = (
        (calibration.gain_db, "gain (dB)", "viridis", None),
        (calibration.phase_deg, "phase (degrees)", "twilight", 180)
        if widest_phase > 120
        else (calibration.phase_deg, "phase (degrees)", "coolwarm", widest_phase),
    )
    grid = figure.subplots(2, 1, sharex=True) if is_strip else figure.subplots(1, 2)
    for axes, (values, label, colours, limit) in zip(grid, panels, strict=True):
        dots = axes.scatter(
            *coordinates[~dead].T,
            c=values[~dead],
            s=area,
            cmap=colours,
            vmin=limit and -limit,
            vmax=limit,
            edgecolors=GREY,
            linewidths=0.3 * (area > 20),
        )
        axes.scatter(*coordinates[dead].T, marker="x", color=RED, s=max(area / 2, 20))
        if len(dead) <= (MOST_LABELS // 3 if is_strip else MOST_LABELS):
            _number_elements(axes, coordinates, area)
        figure.colorbar(dots, ax=axes, label=label, aspect=6 if is_strip else 20)
        axes.margins(0.04 if is_strip else 0.08)
        if is_strip:
            axes.set_yticks([])
        else:
            axes.set(aspect="equal", adjustable="datalim", xlabel=labels[0], ylabel=labels[1])
    grid[1].set_xlabel(labels[0])
    return figure


def beam_figure(comparison: BeamComparison) -> Figure:
    """Cuts through the three beams and, for an array that is not a line, their maps."""
    aperture, beams = comparison.aperture, comparison.beams
    u, v = aperture.sines
    names = axis_names(aperture)
    top = max(np.nanmax(beam.level_db) for beam in beams.values())
    figure = Figure(figsize=(WIDTH_INCHES, 3.6 if aperture.is_line else 6.6), layout="constrained")
    rows = figure.subfigures(1 if aperture.is_line else 2, squeeze=False)[:, 0]
    cuts = rows[0].subplots(1, len(rows), sharey=True, squeeze=False)[0]
    for index, axes in enumerate(cuts):
        for name, beam in beams.items():
            level = beam.level_db[:, len(u) // 2] if index else beam.level_db[len(v) // 2]
            angles = np.degrees(np.arcsin((u, v)[index]))
            axes.plot(angles, level, label=name, **_BEAM_STYLES[name])
        axes.set(ylim=(top - SHOWN_RANGE_DB, top + 3), xlim=(angles[0], angles[-1]))
        axes.set_xlabel(f"degrees from broadside, toward {names[index]}")
        axes.grid(alpha=0.3)
    cuts[0].set_ylabel("directivity (dBi)")
    cuts[-1].legend(loc="upper right")
    if not aperture.is_line:
        maps = rows[1].subplots(1, 3, sharey=True)
        for axes, (name, beam) in zip(maps, beams.items(), strict=True):
            image = axes.imshow(
                beam.level_db,
                origin="lower",
                extent=(u[0], u[-1], v[0], v[-1]),
                vmin=top - SHOWN_RANGE_DB,
                vmax=top,
                cmap="magma",
                interpolation="bilinear",
            )
            axes.set(title=name, xlabel=f"sine toward {names[0]}", box_aspect=1, aspect="auto")
        maps[0].set_ylabel(f"sine toward {names[1]}")
        rows[1].colorbar(image, ax=maps, label="directivity (dBi)", shrink=0.8)
    return figure


def axis_names(aperture: Aperture) -> list[str]:
    """The coordinate axes nearest to the aperture's own two, such as `+x` and `+y`."""
    nearest = np.abs(aperture.axes[:2]).argmax(axis=1)
    return [
        f"{'+' if axis[k] > 0 else '-'}{'xyz'[k]}"
        for axis, k in zip(aperture.axes, nearest, strict=False)
    ]


def _number_elements(axes: Axes, coordinates: FloatArray, area: float) -> None:
    for index, (x, y) in enumerate(coordinates):
        axes.annotate(
            str(index + 1),
            (x, y),
            xytext=(0, np.sqrt(area) / 2 + 1),
            textcoords="offset points",
            ha="center",
            fontsize=6,
        )
