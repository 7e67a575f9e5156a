"""The example data. Downloads go to a server on loopback that serves made-up files."""

import hashlib
import os
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pooch
import pytest
from scipy.io import savemat

from quantletqfr import datasets

CLINICAL = """Case ID,Gender,Age,DDIT3,EGFR,Mesenchymal,Survival Overall
A,MALE,50,0,1,0,12
B,FEMALE,60,1,0,1,12.5
"""


@pytest.fixture
def published(tmp_path, monkeypatch):
    """Stand-ins for the two files, whose hashes the package takes for the published ones."""
    folder = tmp_path / "gbm"
    folder.mkdir()
    savemat(folder / "Q3cell.mat", {"c3": np.array([[3.0, 1, 2], [5.0, 4]], dtype=object)})
    (folder / "Q3_Covariates.csv").write_text(CLINICAL)
    hashes = {name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in datasets._GBM_HASHES}
    monkeypatch.setattr(datasets, "_GBM_HASHES", hashes)
    return folder


@pytest.fixture
def server(published, tmp_path, monkeypatch):
    state = SimpleNamespace(requests=[], hang_up=False, cache=tmp_path / "cache")

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            if not state.hang_up:
                super().do_GET()

        def log_message(self, *details):
            pass

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=published)) as http:
        monkeypatch.setattr(datasets, "_GBM_URL", f"http://127.0.0.1:{http.server_port}/")
        monkeypatch.setattr(pooch, "os_cache", lambda name: state.cache)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("QUANTLETQFR_DATA", raising=False)
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield state
        http.shutdown()


def test_flights():
    samples, covariates = datasets.load_flights()
    assert samples.subjects.equals(covariates.index)
    assert (len(samples), samples.sizes.min(), samples.sizes.max()) == (364, 98, 375)
    assert covariates.loc["2013-07-04", ["season", "weekday"]].tolist() == ["summer", "Thu"]
    assert covariates["rain"].eq("rainy").equals(covariates["precipitation"] > 0.1)
    assert not covariates.isna().any(axis=None)
    assert len((files("quantletqfr.data") / "flights.csv.gz").read_bytes()) < 10**6


def test_flights_by_carrier_are_crossed_and_have_the_days_weather():
    samples, cells = datasets.load_flights(by="carrier")
    assert samples.subjects.equals(cells.index) and samples.sizes.min() >= 20
    assert samples.sizes.unstack("date").notna().sum().tolist() == [9] * 30
    days = datasets.load_flights()[1].drop(columns="season")
    assert cells.droplevel("carrier").equals(days.loc[cells.index.get_level_values("date")])


def test_flights_by_destination_lie_as_far_from_newark_as_they_fly():
    samples, airports = datasets.load_flights(by="destination")
    assert samples.subjects.equals(airports.index) and samples.sizes.min() >= 300
    east, north = np.radians(airports[["longitude", "latitude"]].to_numpy().T)
    home_east, home_north = np.radians([-74.17, 40.69])
    cosine = np.sin(north) * np.sin(home_north) + np.cos(north) * np.cos(home_north) * np.cos(
        east - home_east
    )
    earth_radius = 3959  # miles
    assert earth_radius * np.arccos(cosine) == pytest.approx(airports["distance"].to_numpy(), rel=0.01)


def test_flights_by_anything_else_are_refused():
    with pytest.raises(ValueError, match="Choose from 'day', 'carrier', 'destination'"):
        datasets.load_flights(by="airline")


@pytest.mark.skipif(not os.environ.get("QUANTLETQFR_DATA"), reason="QUANTLETQFR_DATA is not set")
def test_the_real_gbm_data():
    samples, covariates = datasets.load_gbm()
    assert samples.subjects.equals(covariates.index)
    assert (len(samples), samples.sizes.min(), samples.sizes.max()) == (64, 314, 3721)
    assert (covariates["early_death"].sum(), covariates["DDIT3"].sum()) == (26, 6)
    assert not covariates.isna().any(axis=None)


@pytest.mark.skipif(not os.environ.get("QUANTLETQFR_DATA"), reason="QUANTLETQFR_DATA is not set")
def test_the_real_colas_data():
    samples, covariates = datasets.load_colas()
    assert samples.subjects.equals(covariates.index)
    assert samples.sizes.value_counts().to_dict() == {576: 191, 288: 17}
    assert (covariates["days"].count(), covariates["diabetes"].sum()) == (196, 17)


def test_colas_is_downloaded_from_two_folders_and_joined_by_position(server, published, monkeypatch):
    clinical = '"gender" "age" "BMI" "glycaemia" "HbA1c" "follow.up" "T2DM"\n'
    clinical += '"1" 1 77 25 106 6.3 413 FALSE\n"3" 0 42 30 92 NA 1185 TRUE\n'
    texts = {"glucose.csv": "patient_id,a,b,c\n1,90,80,85\n2,120,140,\n", "raw/clinical.txt": clinical}
    (published / "raw").mkdir()
    for name, text in texts.items():
        (published / name).write_bytes(text.encode())
    hashes = {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()}
    monkeypatch.setattr(datasets, "_COLAS_HASHES", hashes)
    monkeypatch.setattr(datasets, "_COLAS_URL", datasets._GBM_URL)
    samples, covariates = datasets.load_colas()
    assert server.requests == ["/glucose.csv", "/raw/clinical.txt"]
    assert samples.values(2).tolist() == [120, 140]
    assert covariates.loc[2, ["sex", "days", "diabetes"]].tolist() == ["male", 1185, 1]


def test_gbm_is_downloaded_once_and_quietly(server, capfd):
    datasets.load_gbm()
    samples, covariates = datasets.load_gbm()
    assert server.requests == ["/Q3cell.mat", "/Q3_Covariates.csv"]
    assert samples.values("A").tolist() == [1, 2, 3]
    assert covariates[["sex", "early_death"]].to_numpy().tolist() == [["male", 1], ["female", 0]]
    assert capfd.readouterr() == ("", "")


def test_a_damaged_copy_is_downloaded_again(server):
    datasets.load_gbm()
    (server.cache / "gbm" / "Q3cell.mat").write_bytes(b"cut short")
    assert len(datasets.load_gbm()[0]) == 2
    assert server.requests[2:] == ["/Q3cell.mat"]


def test_a_download_with_the_wrong_hash_is_not_kept(server, published):
    (published / "Q3cell.mat").write_bytes(b"something else")
    with pytest.raises(OSError, match="wrong hash"):
        datasets.load_gbm()
    assert not list((server.cache / "gbm").iterdir())


def test_offline_the_error_says_what_to_do(server):
    server.hang_up = True
    with pytest.raises(OSError, match="ConnectionError.*when online.*QUANTLETQFR_DATA.*load_flights"):
        datasets.load_gbm()


def test_a_local_folder_is_checked_and_never_falls_back_on_the_network(server, published, monkeypatch):
    monkeypatch.setenv("QUANTLETQFR_DATA", str(published.parent))
    assert len(datasets.load_gbm()[0]) == 2
    (published / "Q3_Covariates.csv").write_text(CLINICAL.replace("50", "51"))
    with pytest.raises(OSError, match="Q3_Covariates.csv is not the published file"):
        datasets.load_gbm()
    (published / "Q3cell.mat").unlink()
    with pytest.raises(FileNotFoundError, match="Q3cell.mat does not exist.*unset QUANTLETQFR_DATA"):
        datasets.load_gbm()
    assert server.requests == []
