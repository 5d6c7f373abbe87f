"""The estimated log-likelihood of non-Gaussian models, against a grid filter and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ngme as ng
from oracles.laws import MIXED
from oracles.series import ar1_covariance, series

HELD = ng.Control(estimation=False)


def estimates(model, params, seeds):
    """Rows of (loglik, loglik_se) at `params`."""
    fits = [model.fit(seed=seed, start=params, control=HELD) for seed in range(seeds)]
    return np.array([(fit.loglik, fit.loglik_se) for fit in fits]).T


@pytest.mark.parametrize(
    ("latent", "family"), [*((kind, "normal") for kind in MIXED), ("normal", "nig"), ("nig", "t")]
)
def test_each_noise_gives_the_grid_filters_value(latent, family):
    case = series(latent, family, n=150, seed=3)
    exact = case.grid(spacing=0.1, margin=12).loglik(case.truth)
    assert case.model().loglik(case.truth, seed=1) == pytest.approx(exact, abs=0.3)


def test_errors_are_unbiased_and_of_the_stated_size(case):
    values, errors = estimates(case.model(), case.truth, 40)
    gaps = values - case.grid(spacing=0.1, margin=12).loglik(case.truth)
    assert abs(gaps.mean()) < 3 * gaps.std() / np.sqrt(len(gaps))
    assert 0.7 < np.sqrt(np.mean(gaps**2) / np.mean(errors**2)) < 1.4
    assert np.median(errors) < 0.1


@pytest.mark.parametrize(
    ("noise", "mixing"),
    [
        (ng.noise_nig, stats.invgauss(1 / 5, scale=5)),
        (ng.noise_gal, stats.gamma(5, scale=1 / 5)),
        (ng.noise_skew_t, stats.invgamma(2.5, scale=2.5)),
    ],
)
def test_replicates_that_each_have_one_V_match_quadrature(noise, mixing):
    steps, rng = np.arange(4), np.random.default_rng(4)
    covariance = ar1_covariance(steps, 0.5, 1)
    root = np.linalg.cholesky(covariance)  # the inverse of K
    V = mixing.rvs((25, 1), random_state=rng)
    y = (0.4 * (V - 1) + np.sqrt(V) * rng.standard_normal((25, 4))) @ root.T + rng.normal(0, 0.5, (25, 4))
    nodes, step = np.linspace(-6, 6, 300, retstep=True)
    terms = [
        stats.multivariate_normal(0.4 * (v - 1) * root.sum(axis=1), v * covariance + np.eye(4) / 4).logpdf(y)
        + mixing.logpdf(v)
        + np.log(v * step)
        for v in np.exp(nodes)
    ]
    exact = special.logsumexp(terms, axis=0).sum()

    data = pd.DataFrame({"t": np.tile(steps, 25), "unit": np.repeat(np.arange(25), 4), "y": y.ravel()})
    term = ng.f("t", ng.ar1(), noise(single_V=True), "w")
    params = {"w.rho": 0.5, "w.mu": 0.4, "w.sigma": 1, "w.nu": 5, "noise.sigma": 0.5}
    values, errors = estimates(ng.Model("y ~ 0", data, latent=[term], replicate="unit"), params, 5)
    assert np.median(errors) < 0.1
    assert values.mean() == pytest.approx(exact, abs=3 * np.linalg.norm(errors) / len(errors))


def test_criteria_follow_from_the_value(case, nig):
    exact = case.grid(spacing=0.1, margin=12).loglik(nig.params)
    assert nig.loglik == pytest.approx(exact, abs=0.2)
    assert nig.aic == pytest.approx(2 * 6 - 2 * nig.loglik)
    assert nig.bic == pytest.approx(6 * np.log(120) - 2 * nig.loglik)
