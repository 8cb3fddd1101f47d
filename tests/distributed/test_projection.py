"""Which columns Dask reads."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from gp_harness.distributed.projection import pushed_down


@pytest.fixture
def spoiled(make_cohort, tmp_path):
    """A table, and its Parquet files, in which the column "notes" is damaged so that reading it fails."""
    table = make_cohort(600).assign(notes=np.arange(600) / 7)
    dd.from_pandas(table, npartitions=3).to_parquet(tmp_path, write_index=False)
    for path in tmp_path.iterdir():
        chunk = pq.read_metadata(path).row_group(0).column(table.columns.get_loc("notes"))
        with path.open("r+b") as file:
            file.seek(chunk.dictionary_page_offset or chunk.data_page_offset)
            file.write(b"\xff" * 64)
    with pytest.raises(OSError, match="thrift"):
        pd.read_parquet(tmp_path)
    return table, dd.read_parquet(tmp_path)


def test_an_ignored_column_is_never_read(client, fit, spoiled):
    table, frame = spoiled
    model = fit(frame[frame["a"] > -2], column_kinds={"notes": "ignore"}, order=1)
    assert model.columns_.loc["notes", "note"] == "set by column_kinds"
    risks = model.predict_proba(frame)
    assert risks.numblocks[0] == 3
    assert_allclose(risks.compute(), model.predict_proba(table))
    assert model.decision_function(table, return_std=True)[1].min() > 0


def test_an_unselected_column_is_not_read_to_predict(fit, spoiled):
    table, frame = spoiled
    model = fit(table.assign(notes=[0.5] + [1.5] * 599), order=1)
    assert model.columns_.loc["notes", "kind"] == "numeric"
    assert_allclose(model.predict_proba(frame).compute(scheduler="synchronous"), model.predict_proba(table))


def test_the_columns_of_a_shuffled_table_share_its_shuffle(make_cohort):
    frame = dd.from_pandas(make_cohort(60), npartitions=3).shuffle("site")
    X, y = frame[["a", "b"]], frame["y"]
    assert [a is b for a, b in zip(pushed_down(X, y), (X, y), strict=True)] == [True, True]
