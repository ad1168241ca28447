"""A beam from 20 snapshots of 64 sensors, and a picture of its pattern. Needs no server."""

import numpy as np
from matplotlib.figure import Figure

import widecov

SENSORS, SNAPSHOTS, POWER = 64, 20, 1000
INTERFERERS = np.array([-62, -41, -27, -15, -7, 9, 18, 33, 47, 58])  # degrees off broadside


def steering(degrees):
    """A row for each direction, at sensors half a wavelength apart."""
    return np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(SENSORS)))


def noise(*shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def sinr(beam):
    return abs(np.vdot(beam, look)) ** 2 / np.vdot(beam, truth @ beam).real


random, (look,) = np.random.default_rng(0), steering(0)
waves = np.sqrt(POWER) * steering(INTERFERERS)
snapshots = noise(SNAPSHOTS, len(waves)) @ waves + noise(SNAPSHOTS, SENSORS)
truth = waves.T @ waves.conj() + np.eye(SENSORS)

figure, angles = Figure(figsize=(9, 7), layout="constrained"), np.linspace(-90, 90, 3601)
panels = figure.subplots(3, sharex=True, sharey=True)
for method, panel in zip(("blend", "cross_validated", "cholesky"), panels, strict=True):
    fit = widecov.estimate(snapshots, method=method, center=False, rhs=look, outputs="solution")
    beam = fit.solution[0] / np.vdot(look, fit.solution[0])  # so that it passes `look` unchanged
    lost = 10 * np.log10(sinr(np.linalg.solve(truth, look)) / sinr(beam))
    print(f"{method}: {lost:.1f} dB lost")
    panel.plot(angles, 20 * np.log10(abs(steering(angles) @ beam.conj())), linewidth=0.8)
    panel.vlines(INTERFERERS, -70, 5, "tab:red", "dotted", label="interferers")
    panel.set(title=f"{method}: {lost:.1f} dB of SINR lost", ylabel="gain, dB", ylim=(-70, 5))
panels[0].legend(loc="upper right")
panels[-1].set(xlabel="degrees off broadside", xlim=(-90, 90))
figure.savefig("beam_pattern.png", dpi=90)
