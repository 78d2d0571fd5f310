"""The paper's networks, meshes, tests and optimizers, as arguments of `solve`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import pi
from typing import Any

import basix
import numpy as np
import torch
from torch import Tensor

import hybridfe as hf
from hybridfe.gallery import meshes, paper
from hybridfe.gallery.case import Case
from hybridfe.mesh.rules import gauss
from hybridfe.paper.sections import PublishedSections

# The value of `hybrid=` for each mode of the command.
MODES = {"projected": True, "pure": False, "lagged": "lagged", "alternating": "alternating"}


def _unit_box(x: Tensor) -> Tensor:
    """Return the boundary factor of the unit interval or square: the product of all x (1 − x)."""
    return (x * (1 - x)).prod(dim=1)


def _l_shape(points: Tensor) -> Tensor:
    """Return the boundary factor of the L-shape, by Rvachev's functions.

    `join` is an intersection with the sign −1, and a union with +1.
    """

    def join(a: Tensor, b: Tensor, sign: int = -1) -> Tensor:
        return a + b + sign * torch.sqrt(a * a + b * b + 1e-30)

    x, y = points.unbind(1)
    return join(join(join(1 - x, 1 + x), join(1 - y, 1 + y)), join(-x, y, 1))


@dataclass(frozen=True)
class Preset:
    """The paper's settings for one problem.

    `tests` holds the families by name, with the paper's best one for the hybrid first.
    """

    case: Callable[[], Case]
    network: Callable[[bool], hf.Network]  # given whether the method is hybrid
    tests: dict[str, Any]
    optimizer: str
    sketches: tuple[int, int, int] | None  # rows; columns when pure; columns when hybrid
    steps: int
    tol: float  # out of reach, so it sets only the accuracy of the quadrature


def _fourier(
    widths: tuple[int, int], counts: tuple[int, int], frequency: Any, factor: Any
) -> Callable[[bool], hf.Network]:
    """Return a maker of Fourier networks. `widths` and `counts` are (when pure, when hybrid)."""
    return lambda hybrid: hf.Network(
        (widths[hybrid],) * 2,
        fourier=counts[hybrid],
        frequency=frequency,
        boundary_factor=factor,
        normalize=False,
    )


def _plane(
    case: Callable[[], Case], factor: Any, degree: int, order: int, families: dict[str, Any]
) -> Preset:
    """Return the preset of a 2D problem, adding the strong, energy and dual tests to `families`."""
    rule = basix.make_quadrature(
        basix.CellType.triangle, 2 * order - 1, basix.QuadratureType.gauss_jacobi
    )
    families = families | {
        "strong": hf.Collocation(8192, degree=degree),
        "energy": hf.Energy(rule=rule, degree=degree),
        "dual": hf.DualNorm(degree=degree),
    }
    network = _fourier((64, 32), (32, 12), (pi, 2 * pi), factor)
    return Preset(case, network, families, "lm", (2048, 2048, 802), 300, 1e-8)


def _square(build: Callable[..., Case], best: str, further: dict[str, Any]) -> Preset:
    """Return the preset of JF or LS, whose `best` family of tests comes first."""
    families = {
        "tensor": hf.H10Sections(1000, degree=4),
        "eigen": hf.EigenGreen(8192, 1600, degree=4),
        "hats": hf.RandomHats(1000, degree=4),
    }
    return _plane(
        lambda: build(meshes.paper_square(16, 12)),
        _unit_box,
        4,
        6,
        {best: families[best]} | families | further,
    )


def _smooth(build: Callable[[], Case]) -> Preset:
    """Return the preset of a smooth 1D benchmark."""
    tests = {
        "green": hf.NeumannGreenSections(200, normalize=False, degree=20),
        "strong": hf.Collocation(np.linspace(-1, 1, 200), degree=12),
        "energy": hf.Energy(rule=gauss(32), degree=12),
        "energy-published": hf.Energy(
            rule=(np.linspace(0, 1, 2501), np.r_[0.5, np.ones(2499), 0.5] / 2500), degree=12
        ),
    }
    network = hf.Network((64,), normalize=False, weight_scale=0.1, output_bias=False)
    return Preset(build, lambda _: network, tests, "dsgnar", None, 1000, 0.0)


def _multiscale() -> Preset:
    tests = {
        "h10": hf.H10Sections(4096, degree=32),
        "green": hf.GreenSections(4096, degree=32),
        "hats": hf.RandomHats(1000, (0.01, 0.18), degree=32),
        "strong": hf.Collocation(4096, degree=32),
        "energy": hf.Energy(rule=gauss(12), degree=32),
        "dual": hf.DualNorm(degree=32),
    }
    network = _fourier((32, 16), (3, 3), 32 * pi, _unit_box)
    return Preset(paper.multiscale, network, tests, "dsgnar", (1024, 1024, 187), 300, 0.0)


def _corner() -> Preset:
    families = {
        "hats": hf.RandomHats(1000, (0.0125, 0.08), degree=3),
        "eigen": hf.EigenGreen(8192, 150, degree=3),
        "shifted": hf.EigenGreen(8192, 150, 1.0, degree=3),
    }
    return _plane(
        lambda: paper.reentrant_corner(meshes.paper_fan(14, 32, 2)), _l_shape, 3, 4, families
    )


PRESETS: dict[str, Callable[[], Preset]] = {
    "MS": _multiscale,
    "JF": lambda: _square(
        paper.jump_forcing, "tensor", {"tensor-published": PublishedSections(degree=2)}
    ),
    "LS": lambda: _square(paper.line_source, "eigen", {}),
    "RC": _corner,
    "smooth-linear": lambda: _smooth(paper.smooth_linear),
    "smooth-cubic": lambda: _smooth(paper.smooth_cubic),
}


def _pick(kind: str, choices: dict[str, Any], name: str) -> Any:
    """Return the choice of a name, or raise an `InputError` that lists the choices."""
    if name not in choices:
        raise hf.InputError(
            f"the paper preset has no {kind} {name!r} here; it has {', '.join(choices)}"
        )
    return choices[name]


def paper_setup(
    name: str, tests: str | None = None, optimizer: str | None = None, mode: str | None = None
) -> tuple[Case, dict[str, Any]]:
    """Return a benchmark on the paper's mesh, and the arguments of `solve` for it.

    A choice that is None takes the preset's default.
    """
    preset: Preset = _pick("benchmark", PRESETS, name)()
    tests = tests or next(iter(preset.tests))
    smooth = preset.sketches is None
    family = _pick("tests", preset.tests, tests)
    energy = tests.startswith("energy")
    published = tests == "energy-published"
    hybrid = _pick(
        "mode", MODES, mode or ("pure" if smooth or energy or tests == "strong" else "projected")
    )
    network = (
        hf.Network((32,), normalize=False, weight_scale=0.1)
        if published
        else preset.network(bool(hybrid))
    )
    if name == "MS" and hybrid and tests in ("h10", "green"):
        family = replace(family, normalize="projected")
    rows, *columns = preset.sketches or (None, None, None)
    steps = [0.5**j for j in range(31)] if published else [0.3**j for j in range(41)]
    optimizers = {
        "dsgnar": hf.DSGNAR(rows=rows, columns=columns[bool(hybrid)]),
        "lm": hf.LevenbergMarquardt(),
        "ridge": hf.GaussNewton(
            ridge=1e-12 if tests == "strong" else 1e-14 if name == "smooth-cubic" else 1e-13
        ),
        "cutoff": hf.GaussNewton(),
        "amstramgram": hf.AMStramGRAM(
            tolerance=1e-6 if (name, tests) == ("smooth-linear", "strong") else 1e-12
        ),
        # The pseudoinverse of the metric JᵀJ at a cutoff of machine epsilon times its size.
        "natural": hf.GaussNewton(cutoff=(2.2e-16 * network.count(1, 1)) ** 0.5, steps=steps),
    }
    options = {
        "model": network,
        "tests": family,
        "optimizer": _pick(
            "optimizer",
            optimizers,
            optimizer or ("natural" if smooth and energy else preset.optimizer),
        ),
        "hybrid": hybrid,
        "tol": preset.tol,
        "max_steps": 101 if published else preset.steps,
        "max_time": 300.0,
        "keep": "last",
    }
    return preset.case(), options
