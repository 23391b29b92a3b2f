"""Linear constraints on a bare normal vector."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots

SCALES = np.array([1.0, 2.0, 0.5, 1.5])
COV = 0.5 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4))) * np.outer(SCALES, SCALES)
Z = np.array([2.0, 1.1, -0.3, 1.6])


def largest(z):
    best = int(np.argmax(z))
    return [z.index[best]], np.eye(len(z)) - np.eye(len(z))[best], 0.0


@pytest.mark.parametrize("cov", [COV, np.diag(SCALES**2)], ids=["dependent", "independent"])
def test_the_pivot_is_that_of_the_polyhedral_lemma(cov, tmp_path):
    A, b = np.array([[-1.0, 1, 0, 0], [-1, 0, 0, 1], [1, 0, 1, 0]]), np.array([0.0, 0.1, 3.0])
    eta = np.array([1.0, -0.5, 0.0, 0.2])
    sd = np.sqrt(eta @ cov @ eta)
    rates = A @ cov @ eta / sd**2
    limits = eta @ Z + (b - A @ Z) / rates
    ends = np.array([limits[rates < 0].max(), limits[rates > 0].min()])
    expected = stats.truncnorm(*(ends - 0.4) / sd, 0.4, sd).sf(eta @ Z)

    pms.polyhedral(Z, A=A, b=b, cov=cov).save(tmp_path / "vector.nc")
    table = pms.load(tmp_path / "vector.nc").summary(target=eta, null=0.4, alternative="greater")
    assert table["p_value"].item() == pytest.approx(expected, rel=1e-9)


def test_names_and_refusals():
    z = pd.Series(Z, list("abcd"))
    _, A, b = largest(z)
    assert list(pms.polyhedral(z, A=A, b=b, cov=COV, selected="a").summary().index) == ["a"]
    with pytest.raises(ValueError, match="constraints by name"):
        pms.polyhedral(z, A, b, cov=COV)
    with pytest.raises(ValueError, match="do not satisfy"):
        pms.polyhedral(-z, A=A, b=b, cov=COV)


@pytest.mark.slow
def test_calibration():
    selection = pms.polyhedral(np.tile(Z, 5), rule=largest, cov=np.kron(np.eye(5), COV))
    assert_calibrated(calibrated_pivots(selection, np.zeros(20), None, ["exact"], 600))
