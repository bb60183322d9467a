import tomllib

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from hovtcs.experiments import InputError, calibrate
from hovtcs.experiments.calibration.fitting import Data, Fitter

SCENARIO = """# My road
policy = "hov"
carpool_time = 12  # a guess
carpool_time_spread = 20

[[classes]]  # the only one
name = "all of us"
share = 1
carpool_time_spread = 25
"""
TRUE = {"carpool_time": 4.0, "bpr_alpha": 0.22, "classes.all of us.carpool_time_spread": 45.0}


def seen(commuters, ratio):
    def time(cars, share):
        return 30 * (1 + 0.22 * (cars / share / 6000) ** 4)

    def advantage(n):
        return time(commuters - n, 1 - ratio) - time(n / 2, ratio) - 4 - 45 * n / commuters

    carpoolers = brentq(advantage, 0, commuters)
    return carpoolers, time(commuters - carpoolers, 1 - ratio)


def files(tmp_path, rows, header="commuters;HOV ratio;hov_commuters;general_lane_time;Remarks"):
    (tmp_path / "road.toml").write_text(SCENARIO)
    (tmp_path / "counts.csv").write_text("\n".join([header, *(";".join(map(str, row)) for row in rows)]))
    return {"scenario": tmp_path / "road.toml", "counts": tmp_path / "counts.csv"}


def exact(cases=((7000, 0.25), (9000, 0.25), (11000, 0.4))):
    return [[*case, *seen(*case), "a note"] for case in cases]


def test_known_inputs_come_back_from_exact_counts(tmp_path, hovtcs):
    rows = exact()
    rows[0][3] = ""
    files(tmp_path, rows)
    run = hovtcs(
        "calibrate", "road.toml", "--counts", "counts.csv", "--fit", *TRUE, "--out", "fitted.toml", "--json"
    )
    assert (run.code, run.err, run.json["status"], run.json["fitted"]) == (0, "", "ok", approx(TRUE, rel=1e-5))
    text = (tmp_path / "fitted.toml").read_text()
    assert all(comment in text for comment in ("# My road", "# a guess", "# the only one"))
    fitted = tomllib.loads(text)
    assert (fitted["bpr_alpha"], fitted["classes"][0]["carpool_time_spread"]) == approx((0.22, 45), rel=1e-5)
    again = hovtcs("evaluate", "fitted.toml", "--design", "hov_ratio=0.25", "--set", "commuters=9000", "--json")
    assert (
        again.json["results"]["hov_commuters"] == approx(rows[1][2]) and (tmp_path / "fitted_fit.png").exists()
    )


@pytest.mark.slow
def test_keys_that_the_counts_cannot_tell_apart(tmp_path):
    found = calibrate(**files(tmp_path, exact()), fit=["carpool_time", "bpr_alpha", "capacity"])
    assert found.status == "unverified" and "cannot tell bpr_alpha and capacity apart" in found.reason
    assert found.standard_errors["capacity"] is None and found.standard_errors["carpool_time"] > 0
    assert "do not depend on value_of_time" in calibrate(**files(tmp_path, exact()), fit="value_of_time").reason


def test_a_key_on_its_bound_and_a_poor_fit(tmp_path):
    found = calibrate(**files(tmp_path, [[n, 0.25, 0.9 * n, "", ""] for n in (7000, 9000)]), fit="carpool_time")
    assert found.fitted == approx({"carpool_time": 0}, abs=1e-3)
    assert "ends on its bound" in found.warnings[0] and "fit is poor" in found.warnings[1]


def test_a_formulations_own_key_with_stated_errors(tmp_path, formulation):
    body = """
        up.toll, low.trips = Var(bounds=(0, 20)), Var(bounds=(0, None))
        up.revenue = Objective(expr=up.toll * low.trips, sense=maximize)
        low.cost = Objective(expr=low.trips**2 / 2 + (up.toll - s.worth) * low.trips)
    """
    counts = files(tmp_path, [[2, 9, 1], [5, 7, 2]], "toll;trips;trips_error")["counts"]
    found = calibrate(model=formulation(body, "PARAMETERS = {'worth': 8.0}"), counts=counts, fit=["worth"])
    # The weighted mean of 11 and 12.
    assert (found.fitted["worth"], found.standard_errors["worth"]) == approx((11.2, 0.8**0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("header", "fit", "words"),
    [
        ("commuters;hov_ratio;hov_comuters", "capacity", "Did you mean 'hov_commuters'"),
        ("commuters;cars;hov_commuters", "capacity", "row 2.*lacks hov_ratio"),
        ("commuters;hov_ratio;capacity", "bpr_alpha", "nothing observed"),
        ("commuters;hov_ratio;hov_commuters", "commuters", "row 2 sets 'commuters'"),
        ("commuters;hov_ratio;hov_commuters", "policy", "not a number"),
    ],
)
def test_bad_input_is_named(tmp_path, header, fit, words):
    with pytest.raises(InputError, match=words):
        calibrate(**files(tmp_path, [[9000, 0.25, 2000]], header), fit=fit)


@pytest.mark.parametrize(("count", "relative"), [(3, False), (12, False), (12, True)])
def test_intervals_cover_at_about_their_rate(count, relative):
    rng, x, truth = np.random.default_rng(0), np.linspace(1, 4, count), np.array([50.0, 0.6])

    def predict(values):
        return np.concatenate([values[0] * x ** values[1], values[0] / 10 + values[1] * x])

    covered, clean, kinds = [], predict(truth), np.repeat([0, 1], count)
    for _ in range(200):
        noise = 0.02 * (clean if relative else np.repeat([90.0, 7.0], count)) * rng.normal(size=2 * count)
        fit = Fitter(
            predict, Data(clean + noise, np.nan * clean, kinds), truth * 1.2, 0 * truth, np.inf + truth
        ).fit()
        covered.append(np.abs(fit.values - truth) <= fit.reach * np.sqrt(np.diag(fit.covariance)))
    assert np.mean(covered, axis=0) == approx([0.95, 0.95], abs=0.04)
