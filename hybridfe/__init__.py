"""Solve elliptic PDEs beside DOLFINx, by enriched hp-FEM or by finite elements plus a network."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hybridfe.runtime import startup
from hybridfe.runtime.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from hybridfe import gallery
    from hybridfe.forms.conditions import Dirichlet, Observations, PointLoad
    from hybridfe.forms.evaluated import Field
    from hybridfe.forms.goals import Integral, Intensity, Peak, PointValue, Reaction
    from hybridfe.forms.problem import EigenProblem, NonlinearProblem, Problem
    from hybridfe.law import Law
    from hybridfe.mesh.domain import Domain
    from hybridfe.mesh.periodic import Periodic
    from hybridfe.mesh.readers.files import read_mesh
    from hybridfe.models.network import Network
    from hybridfe.modes import Modes, load
    from hybridfe.neural.measurements.collocation import Collocation
    from hybridfe.neural.measurements.energy import Energy
    from hybridfe.neural.measurements.green import EigenGreen, GreenSections, TestFunctions
    from hybridfe.neural.measurements.piecewise import H10Sections, NeumannGreenSections, RandomHats
    from hybridfe.neural.measurements.weak import DualNorm
    from hybridfe.neural.training.choice import Features
    from hybridfe.optimizers.amstramgram import AMStramGRAM
    from hybridfe.optimizers.dsgnar import DSGNAR
    from hybridfe.optimizers.gauss_newton import GaussNewton
    from hybridfe.optimizers.levenberg import LevenbergMarquardt
    from hybridfe.solution import Solution
    from hybridfe.solver import solve
    from hybridfe.studies.response import Response
    from hybridfe.studies.surrogates.fit import fit_surrogate
    from hybridfe.surrogate import Surrogate

__version__ = "0.1.0"

# The module of each public name. torch takes seconds to import, so a name loads at its first use.
_HOMES = {
    "mesh.domain": ["Domain"],
    "mesh.readers.files": ["read_mesh"],
    "mesh.periodic": ["Periodic"],
    "forms.evaluated": ["Field"],
    "forms.goals": ["Integral", "PointValue", "Peak", "Reaction", "Intensity"],
    "forms.conditions": ["Dirichlet", "PointLoad", "Observations"],
    "forms.problem": ["Problem", "NonlinearProblem", "EigenProblem"],
    "law": ["Law"],
    "solver": ["solve"],
    "studies.response": ["Response"],
    "studies.surrogates.fit": ["fit_surrogate"],
    "surrogate": ["Surrogate"],
    "solution": ["Solution"],
    "modes": ["Modes", "load"],
    "models.network": ["Network"],
    "neural.training.choice": ["Features"],
    "neural.measurements.weak": ["DualNorm"],
    "neural.measurements.piecewise": ["H10Sections", "NeumannGreenSections", "RandomHats"],
    "neural.measurements.green": ["GreenSections", "EigenGreen", "TestFunctions"],
    "neural.measurements.collocation": ["Collocation"],
    "neural.measurements.energy": ["Energy"],
    "optimizers.levenberg": ["LevenbergMarquardt"],
    "optimizers.gauss_newton": ["GaussNewton"],
    "optimizers.amstramgram": ["AMStramGRAM"],
    "optimizers.dsgnar": ["DSGNAR"],
}

__all__ = [
    "AMStramGRAM", "Collocation", "ConvergenceWarning", "DSGNAR", "Dirichlet", "Domain", "DualNorm",
    "EigenGreen", "EigenProblem", "Energy", "Features", "Field", "GaussNewton", "GreenSections",
    "H10Sections", "InputError", "Integral", "Intensity", "Law", "LevenbergMarquardt", "Modes",
    "Network", "NeumannGreenSections", "NonlinearProblem", "Observations", "Peak", "Periodic",
    "PointLoad", "PointValue", "Problem", "RandomHats", "Reaction", "Response", "Solution",
    "Surrogate", "TestFunctions", "fit_surrogate", "gallery", "load", "read_mesh", "solve",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import a public name from its module."""
    if name == "gallery":
        return import_module("hybridfe.gallery")
    if name in ("Problem", "NonlinearProblem", "EigenProblem"):
        # A solve follows. Loading torch takes seconds, which must not seem to overrun `max_time`.
        import_module("hybridfe.solver")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"hybridfe.{home}"), name)
    raise AttributeError(f"module 'hybridfe' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


startup.limit_spinning()
if not startup.started_as_command():
    startup.load_dolfinx()
    startup.end_all_ranks_on_error()
