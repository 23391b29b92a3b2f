import numpy as np
import pytest
from scipy import special, stats

from pm_selective.studies import report


def dependent_pivots(rng):
    """Uniform, in 100 groups of ten with correlation 0.9."""
    shared, own = rng.standard_normal((100, 1)), rng.standard_normal((100, 10))
    return special.ndtr(0.9**0.5 * shared + 0.1**0.5 * own).ravel(), np.repeat(np.arange(100), 10)


def test_the_test_keeps_its_level_under_dependence_and_the_plain_one_does_not(monkeypatch):
    monkeypatch.setattr(report, "_DRAWS", 299)
    rng = np.random.default_rng(0)
    samples = [dependent_pivots(rng) for _ in range(200)]
    rejected = np.mean([report.uniformity(*sample).p_value < 0.1 for sample in samples])
    assert abs(rejected - 0.1) < 3 * np.sqrt(0.09 / 200)
    assert np.mean([stats.kstest(each, "uniform").pvalue < 0.1 for each, _ in samples]) > 0.5


@pytest.mark.parametrize("power", [1.0, 1.3, 2.0])
def test_the_band_is_left_when_the_test_rejects(power):
    pivots, groups = dependent_pivots(np.random.default_rng(1))
    p_value, grid, half_width = report.uniformity(pivots**power, groups)
    gaps = np.abs(np.mean(pivots[:, None] ** power <= grid, axis=0) - grid)
    assert np.any(gaps > half_width) == (p_value < 0.05)
    assert power != 2 or p_value < 0.05


@pytest.mark.parametrize("measure", [report.ratio, report.median])
def test_standard_errors_match_the_spread_over_studies(measure):
    rng = np.random.default_rng(2)
    values, errors = np.transpose([measure(*dependent_pivots(rng)) for _ in range(400)])
    assert errors.mean() == pytest.approx(values.std(), rel=0.12)
