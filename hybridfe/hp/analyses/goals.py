"""An analysis that serves goals in the place of the energy norm."""

from collections.abc import Mapping
from dataclasses import replace

from hybridfe.forms.goals import Goal
from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.analyses.cases import LoadCases
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.goals.estimator import GoalEstimator
from hybridfe.hp.estimators.goals.readings import surveyed_for
from hybridfe.results.functionals import functional_of
from hybridfe.results.goals import naming


def for_products(analysis: Analysis) -> Analysis:
    """Return the analysis whose `tol` bounds a product of two errors in energy."""
    return replace(analysis, tol=analysis.tol**0.5, power=2)


def with_goals(analysis: Analysis, goals: Mapping[str, Goal]) -> Analysis:
    """Return the analysis that brings each of some goals to its tolerance. Collective."""
    problem = analysis.problem
    estimator = _estimator(problem, goals, analysis.tol)
    for functional in estimator.functionals.values():
        problem = replace(problem, survey=surveyed_for(functional, problem))
    if isinstance(analysis, LoadCases):
        estimators = [_estimator(case, goals, analysis.tol) for case in analysis.cases]
        analysis = replace(analysis, estimators=estimators)
    return for_products(replace(analysis, problem=problem, estimator=estimator))


def _estimator(problem: HpProblem, goals: Mapping[str, Goal], tol: float) -> GoalEstimator:
    functionals = {}
    for name, goal in goals.items():
        with naming(name):
            functionals[name] = functional_of(goal, problem.compiled, problem.survey)
    return GoalEstimator(functionals, tol)
