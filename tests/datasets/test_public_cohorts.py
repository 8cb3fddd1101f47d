import gzip
import hashlib
import io
import os
import urllib.error
import urllib.request
import zipfile
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest

from gp_harness.datasets import diabetes130, load_diabetes130, load_support2

DATA = os.environ.get("GP_HARNESS_DATA", "")
needs_data = pytest.mark.skipif(not (DATA and Path(DATA).is_dir()), reason="GP_HARNESS_DATA names no folder")

RAW = b"""\
encounter_id,patient_nbr,age,admission_type_id,discharge_disposition_id,admission_source_id,\
diag_1,diag_2,diag_3,A1Cresult,readmitted
30,1,[70-80),1,1,7,250.83,V57,?,None,<30
10,2,[0-10),2,3,7,38,428,E888,>7,>30
20,3,[50-60),1,11,7,428,428,428,None,NO
40,4,[50-60),1,1,7,?,428,428,None,NO
"""


def zipped(name="dataset_diabetes/diabetic_data.csv", content=RAW):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("IDS_mapping.csv", "id,description")
        archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture(autouse=True)
def urlopen(monkeypatch, tmp_path):
    """Start with no data folder, an empty cache and no network."""
    monkeypatch.delenv("GP_HARNESS_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    mock = Mock(side_effect=urllib.error.URLError("offline"))
    monkeypatch.setattr(urllib.request, "urlopen", mock)
    return mock


@needs_data
@pytest.mark.parametrize(("name", "load"), [("diabetes130", load_diabetes130), ("support2", load_support2)])
def test_raw_file_gives_the_reference_cohort(name, load, monkeypatch):
    monkeypatch.setenv("GP_HARNESS_DATA", DATA)
    cohort = load()
    built = pd.concat([cohort.X, cohort.y, cohort.subjects, cohort.split], axis=1)
    file = Path(DATA) / f"{name}_cohort.csv.gz"
    expected = pd.read_csv(file, keep_default_na=False, na_values=[""], low_memory=False)
    pd.testing.assert_frame_equal(built, expected, check_like=True)


@pytest.mark.parametrize(
    ("suffix", "content"), [("csv", RAW), ("csv.gz", gzip.compress(RAW)), ("zip", zipped())], ids=range(3)
)
def test_diabetes130_rules_in_each_format(suffix, content, tmp_path):
    file = tmp_path / f"stays.{suffix}"
    file.write_bytes(content)
    cohort = load_diabetes130(file)
    assert cohort.subjects.tolist() == [2, 1]
    assert cohort.y.tolist() == [0, 1]
    assert cohort.X["age"].tolist() == [5, 75]
    assert cohort.X["A1Cresult"].tolist() == [">7", "None"]
    assert cohort.X["dx_chapter"].tolist() == ["infectious", "endocrine"]
    assert cohort.X["diag_3"].fillna("missing").tolist() == ["supplementary", "missing"]


@pytest.fixture
def small_file(monkeypatch):
    monkeypatch.setattr(diabetes130, "_SHA256", hashlib.sha256(RAW).hexdigest())


@needs_data
def test_the_public_file_passes_the_checksum(urlopen):
    content = gzip.decompress((Path(DATA) / "diabetic_data.csv.gz").read_bytes())
    urlopen.side_effect = [io.BytesIO(zipped(content=content))]
    assert diabetes130._cached_download().is_file()


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (zipped(content=RAW.replace(b"<30", b">30")), "checksum"),
        (zipped("other.csv"), "lacks"),
        (zipped().replace(b"<30", b">30"), "damaged"),
    ],
    ids=["changed", "another table", "damaged"],
)
def test_a_wrong_download_is_not_kept(reply, message, urlopen, small_file, tmp_path):
    urlopen.side_effect = [io.BytesIO(reply)]
    with pytest.raises(FileNotFoundError, match=message):
        load_diabetes130()
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_download_is_cached(urlopen, small_file):
    urlopen.side_effect = [io.BytesIO(zipped())]
    assert len(load_diabetes130()) == len(load_diabetes130()) == 2
    urlopen.assert_called_once()


def test_error_page_is_not_cached(urlopen, small_file):
    urlopen.side_effect = [io.BytesIO(b"<html>Try later</html>"), io.BytesIO(zipped())]
    with pytest.raises(FileNotFoundError, match="not a zip"):
        load_diabetes130()
    assert len(load_diabetes130()) == 2


@pytest.mark.parametrize(("load", "source"), [(load_diabetes130, "C5230J"), (load_support2, "hbiostat")])
def test_missing_file_says_where_to_get_it(load, source):
    with pytest.raises(FileNotFoundError, match=f"{source}.*GP_HARNESS_DATA"):
        load()


def test_wrong_path_is_an_error_and_not_a_download(tmp_path, urlopen):
    with pytest.raises(FileNotFoundError, match="path must be a file"):
        load_diabetes130(tmp_path / "typo.csv")
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match=r"lacks the columns.*encounter_id"):
        load_diabetes130(tmp_path / "other.csv")
    (tmp_path / "other.zip").write_bytes(zipped("other.csv"))
    with pytest.raises(ValueError, match="zip that holds diabetic_data"):
        load_diabetes130(tmp_path / "other.zip")
    urlopen.assert_not_called()
