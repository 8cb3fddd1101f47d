"""What the package promises: its public names, and a core that needs no extra."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# A released name stays. A new one is added here and to the API reference.
PUBLIC_NAMES = {
    "gp_harness": """
        Basis CoefficientTables ConvergenceWarning CosineBasis DivideAndRecombineStrategy
        FunctionalAnovaKernel HarnessClassifier HarnessKernel HarnessOperator HierarchicalGroupKernel
        KernelBasis LaplaceBernoulliLikelihood LaplaceGP LaplaceMarginalLogLikelihood LeaveMOutCV
        LaplaceCoxLikelihood LaplaceNegativeBinomialLikelihood LaplacePoissonLikelihood LogConcaveLikelihood
        SparsitySchedule UnseenValueWarning coefficient_tables load write_report
        HarnessRegressor HarnessSurvival export_onnx fit_by_evidence
    """,
    "gp_harness.datasets": "Cohort SimulatedCohort load_diabetes130 load_support2 simulate",
    "gp_harness.evaluation": """
        calibration_table capacity_table decision_curve evaluate evaluate_regression evaluate_survival
        regression_calibration survival_calibration
    """,
    "gp_harness.explain": """
        breakdown contributions discoveries heterogeneity importance importance_matrix kernel_matrix
        main_effect pair_effect prior_draws shapley_values
    """,
    "gp_harness.plots": """
        calibration capacity contributions decision_curve evaluation event_rates heterogeneity importance
        importance_matrix kernel_matrix main_effect pair_effect prior_draws waterfall
    """,
}


@pytest.mark.parametrize("name", PUBLIC_NAMES)
def test_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC_NAMES[name].split())
    assert [public for public in module.__all__ if not getattr(module, public).__doc__] == []


def test_api_reference_lists_the_public_names():
    text = "\n".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api*.md"))
    listed = set(re.findall(r"^::: (\S+)", text, re.MULTILINE))
    modules = set(PUBLIC_NAMES) - {"gp_harness"}  # these are listed whole
    assert listed == modules | {f"gp_harness.{name}" for name in PUBLIC_NAMES["gp_harness"].split()}


def test_importing_the_core_loads_no_extra():
    core = ", ".join(name for name in PUBLIC_NAMES if name != "gp_harness.plots")
    code = f"import sys, {core}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert {"botorch", "dask", "distributed", "matplotlib", "onnx"}.intersection(loaded) == set()
