"""`MultipathNormal` as a torch distribution."""

import math

import pytest
import torch
from torch.testing import assert_close

import aislam
from aislam.evaluation.verification import dense_low_rank
from aislam.ops import distribution, synthesis
from aislam.radio import TENSORS

from .cases import assert_same, call, log_prob, make, radio_of, with_gradients


def normal_of(x):
    paths = {name: tensor for name, tensor in x.items() if name not in ("z", *TENSORS)}
    return aislam.MultipathNormal(**{"directions": None} | paths, radio=radio_of(x))


def responses_of(x):
    further = {name: x.get(name) for name in ("departures", "dopplers", "array_responses")}
    return radio_of(x).response(x["delays"], x.get("directions"), **further).flatten(x["delays"].dim())


@pytest.mark.parametrize("sizes", [{}, {"paths": 25}, {"given": True, "station_antennas": 2, "symbols": 2}], ids=str)
def test_log_prob_is_the_dense_one_in_any_order_of_paths(sizes):
    x = make(batch=(), **sizes)
    wanted = dense_low_rank(x["z"].flatten(), responses_of(x), x["variances"], x["noise_variance"])
    flipped = {name: tensor.flip(1) for name, tensor in x.items() if tensor.shape[:2] == x["delays"].shape}
    assert_close(normal_of(x).log_prob(x["z"]), wanted)
    assert_close(normal_of(x | flipped).log_prob(x["z"]), wanted)


def test_each_snapshot_meets_its_own_paths():
    x = make(batch=(), particles=4)
    z = make(batch=(4,))["z"]
    assert_close(normal_of(x).log_prob(z), normal_of(x).log_prob(z[:, None]).diagonal())


def test_station_arrays_lie_along_the_last_batch_axis():
    x = make(batch=(2,), particles=1, station_antennas=3, own_arrays=True)
    wanted = call(x, project_los=False)[:, 0, 1]
    squeezed = {name: x[name][:, 0] for name in ("delays", "directions", "departures", "variances", "noise_variance")}
    assert_close(normal_of(x | squeezed).log_prob(x["z"]), wanted)


def test_shapes():
    normal = normal_of(make(symbols=2) | {"noise_variance": 0.5})
    wider = normal.expand((4, 2, 3))
    assert (normal.batch_shape, normal.event_shape, wider.batch_shape) == ((2, 3), (7, 3, 2), (4, 2, 3))
    assert wider.sample((5,)).shape == (5, 4, 2, 3, 7, 3, 2)
    assert wider.mean.shape == wider.variance.shape == (4, 2, 3, 7, 3, 2)
    z = normal.sample()
    assert_close(wider.log_prob(z), normal.log_prob(z).expand(4, 2, 3))
    assert_close(torch.distributions.Independent(normal, 1).log_prob(z), normal.log_prob(z).sum(-1))
    for shape in [(3,), (-1, 2, 3)]:
        with pytest.raises(ValueError, match="^batch_shape"):
            normal.expand(shape)


def test_an_unknown_backend_is_refused_at_once():
    with pytest.raises(ValueError, match="^backend"):
        normal_of(make() | {"backend": "gpu"})


def test_samples_have_the_models_covariance():
    x = make(batch=(), particles=1, bins=3, antennas=2, symbols=2)
    z = normal_of(x).sample((40_000,), generator=torch.Generator().manual_seed(0)).flatten(1)
    h = responses_of(x)[0]
    wanted = x["noise_variance"] * torch.eye(12) + (h.T * x["variances"]) @ h.conj()
    error = 5 * wanted.abs().max() / math.sqrt(len(z))
    assert (z.T @ z.conj() / len(z) - wanted).abs().max() < error
    assert (z.T @ z / len(z)).abs().max() < error
    assert_close(normal_of(x).variance.flatten(), wanted.diagonal().real)


def test_rsample_has_gradients_even_beside_a_silent_path():
    x = make(batch=(), particles=1, paths=3)

    def draw(nanoseconds, variances, noise):
        given = {"delays": 1e-9 * nanoseconds, "variances": variances, "noise_variance": noise}
        return normal_of(x | given).rsample(generator=torch.Generator().manual_seed(0))

    leaves = [t.requires_grad_() for t in (1e9 * x["delays"], x["variances"], x["noise_variance"])]
    assert torch.autograd.gradcheck(draw, leaves)
    silent = draw(leaves[0], leaves[1] * torch.tensor([0, 1, 1]), leaves[2])
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(silent.abs().sum(), leaves))


def drawn(z, **arguments):
    """A seeded `rsample` and the variance, as one real function for `call`."""
    normal = aislam.MultipathNormal(**arguments)
    return normal.rsample(generator=torch.Generator().manual_seed(0)).real + normal.variance


@pytest.mark.parametrize("budget", [1, 200])
def test_drawing_a_few_paths_at_a_time_changes_nothing(monkeypatch, budget):
    x = make(given=True, symbols=2)
    options = {"wanted": ["delays", "array_responses", "variances", "spectrum"], "function": drawn}
    whole = with_gradients(x, **options)
    monkeypatch.setattr(synthesis, "CHUNK_ELEMENTS", budget)
    assert_same(with_gradients(x, **options), whole, 1e-12)


@pytest.mark.parametrize(("name", "bad"), [("delays", math.nan), ("variances", -1), ("noise_variance", -1)])
def test_a_bad_model_spoils_only_its_own_draws(name, bad):
    x = make(batch=())
    x["directions"] = x["directions"][0].requires_grad_()
    wanted = call(x, drawn)[1:]
    (d_wanted,) = torch.autograd.grad(wanted.sum(), x["directions"])
    x[name][0] = bad
    found = call(x, drawn)
    assert found[0].isnan().all()
    assert_close(found[1:], wanted)
    assert_close(torch.autograd.grad(found.sum(), x["directions"])[0], d_wanted)


def test_a_draw_may_have_no_noise():
    x = make(batch=(), particles=1, paths=1) | {"noise_variance": 0.0}
    amplitudes = normal_of(x).sample().flatten() / responses_of(x).flatten()
    assert_close(amplitudes, amplitudes[0].expand_as(amplitudes))


def test_a_tensor_that_changes_later_counts():
    x = make(batch=())
    normal = normal_of(x)
    normal.log_prob(x["z"])
    x["delays"].numpy()[0] *= 2
    assert_close(normal.log_prob(x["z"]), call(x, log_prob, backend="torch"))


def test_the_formed_call_that_a_gpu_takes_is_the_same(monkeypatch):
    x = make(batch=(), symbols=2)
    x["z"] = make(batch=(4, 1), symbols=2)["z"]
    x["delays"][0, 1] = math.nan
    wanted = with_gradients(x, function=log_prob)
    evaluate = distribution.evaluate

    def formed(inputs, *options):
        assert distribution._is_better_formed(inputs)
        return evaluate(distribution._formed(inputs), *options)

    monkeypatch.setattr(distribution, "evaluate", formed)
    assert_same(with_gradients(x, function=log_prob), wanted, 1e-9)


def test_slam_refuses_symbol_times():
    with pytest.raises(ValueError, match="^radio has symbol_times"):
        aislam.Slam(radio_of(make(symbols=2)), [[0.0, 0.0]])
