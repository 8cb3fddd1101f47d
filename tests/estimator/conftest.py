import pytest

from tests.estimator.cohorts import classifier, cohort


@pytest.fixture(scope="session")
def model():
    """The default model of `cohort()`. Tests only read it."""
    return classifier().fit(*cohort()[:2])


@pytest.fixture
def new():
    """Rows that no model was fitted on."""
    return cohort(200, seed=1)[0]
