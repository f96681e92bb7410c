import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from jaxcyl.data.design import Design

X = np.sort(np.random.default_rng(0).uniform(2, 7, 13))


def test_a_ridge_on_the_wiggles_is_scipys_smoothing_spline():
    """With a knot at every point, and the penalty that the first wiggle's roughness sets."""
    design, y = Design.learn("s(x, df=12)", pd.DataFrame({"x": np.repeat(X, 2)}), "key"), np.sin(2 * X)
    fine = np.linspace(X[0], X[-1], 20_001)
    columns, at_fine = (design.standardised(pd.DataFrame({"x": x})) for x in (X, fine))
    roughness = np.sum(np.diff(at_fine[:, 2], 2) ** 2) / (fine[1] - fine[0]) ** 3
    penalty = 0.02 * roughness * np.diag(np.arange(13) >= 2)
    fitted = at_fine @ np.linalg.solve(columns.T @ columns + penalty, columns.T @ y)
    assert_allclose(fitted, make_smoothing_spline(X, y, lam=0.02)(fine), atol=1e-4)


def test_new_rows_get_the_fitted_knots_and_tame_ends():
    frame, far = pd.DataFrame({"x": X}), pd.DataFrame({"x": [10.0, 11, 12]})
    natural, basis = (Design.learn(f"{name}(x, df=5)", frame, "key") for name in ("s", "bs"))
    for design in (natural, basis):
        assert_allclose(design.centred(frame.iloc[3:5]), design.centred(frame)[3:5])
    assert_allclose(np.diff(natural.centred(far), 2, axis=0), 0, atol=1e-9)
    assert_allclose(basis.centred(far), basis.centred(frame.iloc[[-1] * 3]), atol=1e-9)
