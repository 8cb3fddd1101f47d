import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import DataConversionWarning

from gp_harness.frames import encode_labels, read_labels, read_subjects, read_weights

X = pd.DataFrame({"a": [1.0, 2.0, 3.0, np.nan]}, index=[5, 6, 7, 8])


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        ([1, 0, 0, 1], [0, 1]),
        (np.array([1.0, -1, -1, 1]), [-1.0, 1.0]),
        (np.array([1, 0, 0, 1], dtype=object), [0, 1]),
        (pd.array([True, False, False, True]), [False, True]),
        (pd.Series([2, 1, 1, 2], index=X.index, dtype="Int64"), [1, 2]),
        (pd.Categorical(["no", "Yes", "Yes", "no"], categories=["no", "maybe", "Yes"]), ["Yes", "no"]),
        (np.array(["died", "None", "None", "died"]), ["None", "died"]),
        (["a", "A", "A", "a"], ["A", "a"]),
        (["yes", "no", " NO", "yes "], ["no", "yes"]),
        ([b"y ", b"n ", b"n ", b"y "], ["n", "y"]),
        ([1, 0, "0", "1"], [0, 1]),
    ],
)
def test_labels(y, classes):
    found, labels = read_labels(y, X)
    assert list(map(repr, found.tolist())) == list(map(repr, classes))
    assert_array_equal(labels, np.array([1.0, 0, 0, 1]), strict=True)
    assert_array_equal(encode_labels(y, X, found), labels)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "requires y to be passed"),
        ([1, 1, 1, 1], "one class"),
        ([0, 1, 2, 1], "Only binary classification is supported"),
        ([0.5, 1, 0.5, 1], "continuous"),
        (["a", "?", "b", "a"], "missing in 1 of 4 rows, the first at position 1"),
        ([0, 1, 0, np.nan], "empty in X too"),
        ([0, 1, 0, np.inf], "infinity"),
        ([0, 1, 0], "inconsistent numbers of samples"),
        (np.eye(4), "1d array"),
        (pd.Series([0, 1, 0, 1]), "index of y does not match"),
        (pd.Series([0, 1, 0, 1], index=[8, 7, 6, 5]), "index of y does not match"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        read_labels(y, X)


def test_column_vector_labels_warn():
    with pytest.warns(DataConversionWarning, match="column-vector y"):
        assert_array_equal(read_labels([[0], [1], [1], [0]], X)[1], [0, 1, 1, 0])


def test_polars_vectors():
    polars = pytest.importorskip("polars")
    assert_array_equal(read_labels(polars.Series(["b", "a", "a", "b"]), X)[1], [1, 0, 0, 1])


def test_labels_against_fitted_classes():
    assert_array_equal(encode_labels([" Yes"] * 4, X, np.array(["no", "yes"])), [1, 1, 1, 1])
    assert_array_equal(encode_labels(["0", "1", "1.0", "0"], X, np.array([False, True])), [0, 1, 1, 0])
    with pytest.raises(ValueError, match="holds -1"):
        encode_labels([1, -1, 1, 1], X, np.array([0, 1]))


def test_weights():
    given = np.array([1.0, 0, 2, 3])
    assert read_weights(None, X) is None
    assert_array_equal(read_weights(given, X), given)
    assert not np.shares_memory(read_weights(given, X), given)
    assert_array_equal(read_weights([1, False, "2", 3], X), given)
    assert_array_equal(read_weights(2, X), [2, 2, 2, 2])


@pytest.mark.parametrize(
    "weights",
    [
        [0] * 4,
        [1, -1, 1, 1],
        [1, None, 1, 1],
        [1, np.inf, 1, 1],
        [1] * 5,
        np.ones((4, 2)),
        list("abcd"),
        pd.Series([1] * 4),
    ],
)
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        read_weights(weights, X)


def test_subjects():
    assert read_subjects(None, X) is None
    for ids in (np.array([10, 2, 10, 3]), ["10", "2", " 10", "3"], [2**60 + 2, 2**60, 2**60 + 2, 2**60 + 1]):
        assert_array_equal(read_subjects(ids, X), np.array([2, 0, 2, 1], dtype=np.int64), strict=True)
    with pytest.raises(ValueError, match="missing in 1 row"):
        read_subjects(["a", None, "b", "a"], X)
    with pytest.raises(ValueError, match="index of subjects"):
        read_subjects(pd.Series([1, 2, 3, 4]), X)
    with pytest.raises(TypeError, match="not a column name"):
        read_subjects("patient", X)
