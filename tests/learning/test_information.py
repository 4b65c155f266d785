import torch

from aislam.learning.descent import minimise
from aislam.learning.information import Quadratic

GENERATOR = torch.Generator().manual_seed(0)
ROOT, SLOPE = (torch.randn(shape, generator=GENERATOR, dtype=torch.double) for shape in [(6, 9), (6,)])
HESSIAN = ROOT @ ROOT.T


def test_marginalising_keeps_the_minimum_and_the_covariance():
    cost = Quadratic(HESSIAN, SLOPE).minimised_over(torch.arange(2))
    left = cost.hessian
    slope = cost.gradient
    torch.testing.assert_close(left[2:, 2:].inverse(), HESSIAN.inverse()[2:, 2:], rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(
        left[2:, 2:].inverse() @ slope[2:], (HESSIAN.inverse() @ SLOPE)[2:], rtol=1e-4, atol=1e-5
    )


def test_descent_reaches_the_minimum_from_a_poor_preconditioner():
    def cost(x):
        return float(x @ (HESSIAN @ x / 2 + SLOPE)), HESSIAN @ x + SLOPE

    start = torch.zeros_like(SLOPE)
    best = minimise(cost, start, cost(start), lambda gradient: gradient, 60, 1e-18)
    torch.testing.assert_close(best, -HESSIAN.inverse() @ SLOPE, rtol=1e-5, atol=1e-6)
