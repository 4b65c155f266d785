"""L-BFGS from a given inverse Hessian, which torch's and SciPy's do not take."""

from collections.abc import Callable

from ..model.batch import Numbers


def minimise(
    cost: Callable[[Numbers], tuple[float, Numbers]],
    x: Numbers,
    first: tuple[float, Numbers],
    solve: Callable[[Numbers], Numbers],
    calls: int,
    enough: float,
) -> Numbers:
    """The best x within `calls` more evaluations, or once a step promises less than `enough`. `first` is cost(x)."""
    value, gradient = first
    history: list[tuple[Numbers, Numbers, float]] = []
    while calls > 0:
        direction = -_apply(gradient, history, solve)
        slope, length = float(gradient @ direction), 1.0
        if not -slope / 2 > enough:
            break
        while calls > 0:
            calls -= 1
            new_value, new_gradient = cost(x + length * direction)
            if new_value <= value + 1e-4 * length * slope:
                step, change = length * direction, new_gradient - gradient
                if (curvature := float(step @ change)) > 0:
                    history.append((step, change, 1 / curvature))
                x, value, gradient = x + step, new_value, new_gradient
                break
            vertex = -slope * length / (2 * (new_value - value - slope * length))  # of the parabola through both ends
            length *= min(0.5, vertex) if vertex > 0.1 else 0.1
    return x


def _apply(
    gradient: Numbers, history: list[tuple[Numbers, Numbers, float]], solve: Callable[[Numbers], Numbers]
) -> Numbers:
    shares = []
    for step, change, inverse in reversed(history):
        shares.append(inverse * float(step @ gradient))
        gradient = gradient - shares[-1] * change
    result = solve(gradient)
    for (step, change, inverse), share in zip(history, reversed(shares), strict=True):
        result = result + step * (share - inverse * float(change @ result))
    return result
