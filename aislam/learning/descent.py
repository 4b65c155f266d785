"""L-BFGS from a given inverse Hessian, which torch's and SciPy's do not take."""

from collections.abc import Callable

from torch import Tensor

Cost = Callable[[Tensor], tuple[float, Tensor]]


def minimise(
    cost: Cost, x: Tensor, first: tuple[float, Tensor], solve: Callable[[Tensor], Tensor], calls: int, enough: float
) -> Tensor:
    """The best x within `calls` more evaluations, or once a step promises less than `enough`. `first` is cost(x)."""
    value, gradient = first
    history: list[tuple[Tensor, Tensor, float]] = []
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


def _apply(gradient: Tensor, history: list[tuple[Tensor, Tensor, float]], solve: Callable[[Tensor], Tensor]) -> Tensor:
    shares = []
    for step, change, inverse in reversed(history):
        shares.append(inverse * (step @ gradient))
        gradient = gradient - shares[-1] * change
    result = solve(gradient)
    for (step, change, inverse), share in zip(history, reversed(shares), strict=True):
        result = result + step * (share - inverse * (change @ result))
    return result
