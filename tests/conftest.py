import pytest
import torch
from gpytorch import settings

# Importing BoTorch changes these for the whole process.
SOLVER_SETTINGS = [
    (settings.fast_computations.covar_root_decomposition, "_default"),
    (settings.fast_computations.log_prob, "_default"),
    (settings.fast_computations.solves, "_default"),
    (settings.cholesky_max_tries, "_global_value"),
    (settings.max_cholesky_size, "_global_value"),
    (settings.max_eager_kernel_size, "_global_value"),
]
STOCK_VALUES = [getattr(setting, name) for setting, name in SOLVER_SETTINGS]
BOTORCH_VALUES = [False, False, False, 6, 4096, 4096]


def _use(values):
    for (setting, name), value in zip(SOLVER_SETTINGS, values, strict=True):
        setattr(setting, name, value)


@pytest.fixture(autouse=True)
def stock_state():
    """Every test starts from the same seed and GPyTorch's own settings, whatever ran before it."""
    torch.manual_seed(0)
    _use(STOCK_VALUES)


@pytest.fixture
def use_botorch_settings(stock_state):
    """A function that makes the changes that `import botorch` makes."""
    return lambda: _use(BOTORCH_VALUES)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)
