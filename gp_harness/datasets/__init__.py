"""The paper's simulation and two public clinical cohorts."""

from gp_harness.datasets.cohort import Cohort
from gp_harness.datasets.diabetes130 import load_diabetes130
from gp_harness.datasets.simulation import SimulatedCohort, simulate
from gp_harness.datasets.support2 import load_support2

__all__ = ["Cohort", "SimulatedCohort", "load_diabetes130", "load_support2", "simulate"]
