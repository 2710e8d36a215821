import numpy as np
import pytest
from scipy import stats

from hetero.simulation.accuracy import accuracy


def errors(rng, consumers):
    return 0.3 + 0.5 * rng.normal(size=(100, 1)) + rng.standard_t(8, size=(100, consumers))


def test_trimmed_statistics_equal_scipys():
    values = errors(np.random.default_rng(0), 20)
    kept = stats.trimboth(values.ravel(), 0.05)
    found = accuracy(values, 0.05)
    expected = [stats.trim_mean(values.ravel(), 0.05), np.median(values), kept.std(ddof=1), np.mean(kept**2)]
    assert [found[name] for name in ("mean_bias", "median_bias", "sd", "mse")] == pytest.approx(expected)


@pytest.mark.parametrize(("consumers", "trim"), [(1, 0.0), (20, 0.0), (20, 0.05)])
def test_monte_carlo_errors_match_the_spread_over_repeated_studies(consumers, trim):
    rng = np.random.default_rng(1)
    studies = [accuracy(errors(rng, consumers), trim) for _ in range(600)]
    for name in ("mean_bias", "median_bias", "sd", "mse"):
        claimed = np.sqrt(np.mean([study[f"{name}_se"] ** 2 for study in studies]))
        assert claimed == pytest.approx(np.std([study[name] for study in studies]), rel=0.12)
