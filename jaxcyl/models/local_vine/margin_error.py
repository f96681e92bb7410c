"""How each day moves the estimated margins, and through them anything computed from the scores."""

import numpy as np
from jaxtyping import Float

from jaxcyl.models.local_vine.godambe import long_run_covariance
from jaxcyl.models.local_vine.margin_fit import MarginFit
from jaxcyl.models.local_vine.margins import Cells, Margins, Shared
from jaxcyl.models.local_vine.objective import STEP


class MarginError:
    """A station's coefficients touch only its own series, so one shift of all stations at once gives a derivative
    for each, and the Jacobian is block diagonal with a border. Time and memory are linear in the stations.
    """

    def __init__(self, fit: MarginFit) -> None:
        station, shared = fit.correction
        self._own = own = station.shape[1]
        (cells, gradient), scores = fit.evaluate(fit.correction), fit.scores()
        count = own + len(shared.vector())
        self._of_equations, self._of_scores = np.empty((2, count, *cells.shape))
        by_station, by_shared = np.empty((*station.shape, count)), np.empty((count - own, count))
        for index, shift in enumerate(STEP * np.eye(count)):
            moved = Margins(station + shift[:own], Shared.of(shared.vector() + shift[own:], len(shared.atanh_partial)))
            moved_cells, moved_gradient = fit.evaluate(moved)
            self._of_equations[index] = (moved_cells - cells) / STEP
            self._of_scores[index] = np.nan_to_num(fit.scores(moved) - scores) / STEP
            by_station[..., index] = (moved_gradient.station - gradient.station) / STEP
            by_shared[:, index] = (moved_gradient.shared.vector() - gradient.shared.vector()) / STEP
        # The seasonal means solve the normal equations, whose rows replace the likelihood's.
        blocks, border = by_station[..., :own].copy(), by_station[..., own:]
        blocks[:, :-1, :-1], blocks[:, :-1, -1] = fit.least_squares.normal_matrix, 0
        self._of_equations[: own - 1] = fit.series.basis.T[:, None] * fit.series.values
        self._inverse_blocks, self._scale_border = np.linalg.pinv(blocks.mT), border[:, -1]
        self._coupling = self._inverse_blocks @ border
        self._inverse_schur = np.linalg.pinv(by_shared[:, own:] - self._scale_border.T @ self._coupling[:, -1])

    def influence(self, by_score: Cells) -> Float[np.ndarray, " days"]:
        """Each day's effect on a statistic with this gradient in the scores."""
        gradient = np.einsum("cst,st->sc", self._of_scores, by_score)
        return self._daily(gradient[:, : self._own], gradient[:, self._own :].sum(axis=0))

    def shared_covariance(self) -> Float[np.ndarray, "shared shared"]:
        none = np.zeros(self._coupling.shape[:2])
        return long_run_covariance(
            np.column_stack([self._daily(none, unit) for unit in np.eye(self._coupling.shape[2])])
        )

    def _daily(self, by_station: np.ndarray, by_shared: np.ndarray) -> Float[np.ndarray, " days"]:
        """gradient' H⁻¹ s_t, where s_t is day t's part of the estimating equations and H minus their Jacobian."""
        alone = np.einsum("sij,sj->si", self._inverse_blocks, by_station)
        shared = self._inverse_schur @ (by_shared - alone[:, -1] @ self._scale_border)
        station = alone - self._coupling @ shared
        weights = np.column_stack([station, np.tile(shared, (len(station), 1))])
        return np.einsum("cst,sc->t", self._of_equations, weights)
