"""The lines that fit their echoes best."""

import numpy as np

from .account import Account
from .lines import Lines, dot, squared_distances

FREE = np.diag([1e-2, 1.0])  # the information on a shift in metres and a turn in radians, before any echo
OUTLIER = 2.0  # standard deviations at which an echo has half its weight
ROUNDS = 3


def fitted(lines: Lines, account: Account, known: Lines) -> Lines:
    """Minimises Σ log(1 + eᵀΣ⁻¹e / OUTLIER²) over each image's loudest echo, by reweighted Gauss-Newton steps.

    e is an echo's offset from its route's image. A double bounce ties two lines together. The first lines have the
    `known` ones as their Gaussian prior.
    """
    counts = account.is_loudest & account.is_best
    routes = account.routes[counts]
    echoes = account.echoes[counts]
    count = len(lines)
    every_line = np.arange(count)
    every_route = np.arange(len(routes))
    known_precisions = np.linalg.inv(known.covariance)
    prior = np.concatenate([known_precisions, np.tile(FREE, (count - len(known), 1, 1))])
    for _ in range(ROUNDS):
        errors = echoes.image - routes.image(lines)
        damping = 1 + squared_distances(errors, echoes.covariance) / OUTLIER**2
        precisions = np.linalg.inv(echoes.covariance) / damping[:, None, None]

        # J: each image's x and y, by each line's shift and turn.
        by_first, by_last = routes.slopes(lines)
        slopes = np.zeros((len(routes), 2, count, 2))
        slopes[every_route, :, routes.first] += by_first
        slopes[every_route, :, routes.last] += by_last
        weighted = (precisions @ slopes.reshape(-1, 2, 2 * count)).reshape(-1, 2 * count)

        information = weighted.T @ slopes.reshape(-1, 2 * count)
        information.reshape(count, 2, count, 2)[every_line, :, every_line] += prior
        pull = (weighted.T @ errors.ravel()).reshape(count, 2)
        pull[: len(known)] -= np.einsum("wij,wj->wi", known_precisions, _changes(known, lines[: len(known)]))
        covariance = np.linalg.inv(information)
        lines = lines.moved((covariance @ pull.ravel()).reshape(count, 2))
    return lines.replace(covariance=covariance.reshape(count, 2, count, 2)[every_line, :, every_line])


def _changes(before: Lines, after: Lines) -> np.ndarray:
    """[W, 2] the small shift and turn that `Lines.moved` takes from the ones to the others."""
    return np.stack([before.depth(after.pivot), dot(before.tangent, after.normal)], 1)
