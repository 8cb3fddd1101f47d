import os
import re
from pathlib import Path

import pandas as pd
import pytest

from gp_harness.demo import main

RAW = Path(os.environ.get("GP_HARNESS_DATA", "")) / "diabetic_data.csv.gz"


def table_rows(output):
    """Each group's row count and scores, as printed."""
    found = re.findall(r"^ *(\w+) +(\d+) +\d+ +([-\d. ]+)$", output, re.MULTILINE)
    return {group: (int(rows), scores.split()) for group, rows, scores in found}


def test_simulation(capsys):
    main(["--rows", "1000"])
    output, established = capsys.readouterr().out.split("Established")
    groups = table_rows(output)
    rows, (auroc, best) = groups.pop("overall")
    assert sorted(groups) == ["g1", "g2", "g3", "g4", "g5"]
    assert sum(n for n, _ in groups.values()) == rows == 270
    assert 0.6 < float(auroc) < float(best)
    selected = re.findall(r"\bx(\d+)", output)
    true = sum(int(number) <= 20 for number in selected)
    assert f"Selected {len(selected)} of 100 variables" in output
    assert f"{true} of the 20 true variables, and {len(selected) - true} of noise" in output
    surest = re.search(r"Main effects \(\d+ of 100\): x(\d+)", established)
    assert int(surest[1]) <= 20


@pytest.mark.skipif(not RAW.is_file(), reason=f"{RAW.name} is not in the GP_HARNESS_DATA folder")
def test_readmission_cohort(tmp_path, capsys):
    file = tmp_path / "first rows.csv"
    pd.read_csv(RAW, nrows=1500, dtype=str, keep_default_na=False).to_csv(file, index=False)
    main(["--data", str(file)])
    output = capsys.readouterr().out
    groups = table_rows(output)
    assert 0 < float(groups["circulatory"][1][0]) < 1
    assert min(groups.values())[1] == ["-"]
    assert "too few rows" in output
    assert re.search(r"Selected \d+ of \d+ variables", output)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--data", "absent.csv"], "absent.csv"),
        (["--data", "other.csv"], "lacks the columns"),
        (["--rows", "3"], "at least 50"),
    ],
)
def test_bad_arguments_end_with_a_message(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err
