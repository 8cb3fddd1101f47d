"""The scaling benchmark's arithmetic, its resumption and its page."""

import json

import pytest

from benchmarks import scaling


def _record(prediction, workers):
    record = {"prediction": prediction, "workers": workers, "machine": "a machine"}
    record |= {"seconds": 60 + 240 / workers, "training_seconds": 60, "client_peak": 1.2e9}
    return record | ({"pass_bytes": 4e5, "row_bytes": 1000} if prediction == "full" else {})


def test_finished_runs_are_reused_and_only_the_marked_part_is_rewritten(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- scaling:start -->\nstale\n<!-- scaling:end -->\nafter\n")
    (tmp_path / "scaling").mkdir()
    for prediction, workers in scaling.CASES:
        file = tmp_path / "scaling" / f"{scaling.ROWS}_{prediction}_{workers}.json"
        file.write_text(json.dumps(_record(prediction, workers)))
    monkeypatch.setattr(scaling, "FOLDER", tmp_path)
    monkeypatch.setattr(scaling, "PAGE", page)
    monkeypatch.setattr(scaling, "_apart", lambda *_: pytest.fail("a finished run was repeated"))
    monkeypatch.setattr("sys.argv", ["scaling"])
    scaling.main()

    text = page.read_text()
    assert text.startswith("before\n") and text.endswith("-->\nafter\n") and "stale" not in text
    measured, estimated = text.split("Estimated, not measured")
    assert "| Time of `fit` | 300 s | 180 s | 300 s | 180 s |" in measured
    assert "| Time of `fit` on 2 workers | 51 min | 51 min |" in estimated  # 60 s + 25 x 120 s
    assert "| 50 GB |" in estimated and "| 10 MB |" in estimated


def test_a_page_without_markers_is_refused(tmp_path):
    (page := tmp_path / "page.md").write_text("prose\n")
    with pytest.raises(ValueError, match="lacks the lines"):
        scaling.rewrite(page, "table")
