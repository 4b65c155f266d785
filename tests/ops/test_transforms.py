"""Under any mix of compile, export and `torch.func`, a derivative is right or is refused. None is ever wrong."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

import aislam
from aislam.radio import TENSORS

from .cases import ENTRIES, differentiable, radio_of

REFUSAL = 'backend="torch"'


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


class Loss(torch.nn.Module):
    """A curved function of the variances, through an entry point. The radio is made beforehand."""

    def __init__(self, entry, x, backend="auto"):
        super().__init__()
        self.function = entry.function
        self.arguments = {name: tensor for name, tensor in x.items() if name not in ("variances", *TENSORS)}
        self.arguments["backend"] = backend
        if "delays" in x:
            self.arguments = {"directions": None, "radio": radio_of(x)} | self.arguments

    def forward(self, variances):
        value = self.function(**self.arguments, variances=variances.square())
        return value.abs().sqrt().sum()


def compiled(function, _=None):
    return torch.compile(function, backend="aot_eager")


def exported(module, variances):
    return torch.export.export(module, (variances,)).module()


def backward(function):
    def gradient(variances):
        leaf = variances.detach().requires_grad_()
        return torch.autograd.grad(function(leaf), leaf)[0]

    return gradient


def dual(function):
    def tangent(variances):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(variances, torch.ones_like(variances)))).tangent

    return tangent


def twice(function):
    def curvature(variances):
        leaf = variances.detach().requires_grad_()
        (slope,) = torch.autograd.grad(function(leaf), leaf, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), leaf)[0]

    return curvature


FIRST_ORDER = {
    "backward": backward,
    "grad": func.grad,
    "jacrev": func.jacrev,
    "vmap of grad": lambda f: lambda v: func.vmap(func.grad(f))(torch.stack([v, 2 * v])),
    "grad of vmap": lambda f: func.grad(lambda v: func.vmap(f)(torch.stack([v, 2 * v])).sum()),
}
UNSUPPORTED = {
    "dual": dual,
    "jvp": lambda f: lambda v: func.jvp(f, (v,), (torch.ones_like(v),))[1],
    "jacfwd": func.jacfwd,
    "twice": twice,
    "grad of grad": lambda f: func.grad(lambda v: func.grad(f)(v).square().sum()),
    "hessian": func.hessian,
}
MIXES = {
    "eager": lambda derive, loss, v: derive(loss),
    "inside compile": lambda derive, loss, v: compiled(derive(loss)),
    "after export": lambda derive, loss, v: derive(exported(loss, v)),
    "inside compile, after export": lambda derive, loss, v: compiled(derive(exported(loss, v))),
}
# Tracing each case takes long, so the mixes with a compiler or an export are among the slow tests.
CASES = [
    pytest.param(name, mix, marks=() if mix == "eager" else pytest.mark.slow)
    for name in ENTRIES
    for mix in MIXES
    if name != "amplitudes"
]


@pytest.mark.parametrize("derivative", FIRST_ORDER)
@pytest.mark.parametrize(("name", "mix"), CASES)
def test_first_derivatives_are_right(name, mix, derivative):
    x = ENTRIES[name].make()
    derive = FIRST_ORDER[derivative]
    found = MIXES[mix](derive, Loss(ENTRIES[name], x), x["variances"])(x["variances"])
    assert_close(found, derive(Loss(ENTRIES[name], x, "torch"))(x["variances"]))


@pytest.mark.parametrize("derivative", UNSUPPORTED)
@pytest.mark.parametrize(("name", "mix"), CASES)
def test_other_derivatives_are_refused(name, mix, derivative):
    x = ENTRIES[name].make()
    with pytest.raises(RuntimeError, match=f"{REFUSAL}|does not currently support double backward"):
        MIXES[mix](UNSUPPORTED[derivative], Loss(ENTRIES[name], x), x["variances"])(x["variances"])


@pytest.mark.parametrize("derivative", ["backward", "grad", "jvp"])
@pytest.mark.parametrize("mix", ["eager", "inside compile", "after export"])
def test_derivatives_of_amplitudes_are_refused(mix, derivative):
    x = ENTRIES["amplitudes"].make()
    derive = (FIRST_ORDER | UNSUPPORTED)[derivative]
    with pytest.raises(RuntimeError, match=REFUSAL):
        MIXES[mix](derive, Loss(ENTRIES["amplitudes"], x), x["variances"])(x["variances"])


def test_the_gradient_of_the_frequencies_is_refused():
    x = ENTRIES["paths"].make()
    x["frequencies"].requires_grad_()
    with pytest.raises(NotImplementedError, match=REFUSAL):
        ENTRIES["paths"](x).sum().backward()


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compile_in_one_graph_with_changing_sizes(entry, compiler):
    radio = {"radio": radio_of(entry.make()), "directions": None} if "delays" in entry.make() else {}

    def value(arguments):
        return entry.function(**{**radio, **arguments})

    fast = torch.compile(value, fullgraph=True, dynamic=True, backend=compiler)
    for particles, paths in [(4, 5), (11, 6), (20, 11)]:
        x = {
            name: tensor for name, tensor in entry.make(particles=particles, paths=paths).items() if name not in TENSORS
        }
        variances = x["variances"].requires_grad_()
        assert_close(fast(x), value(x))
        if entry.function is not aislam.path_amplitudes:
            assert_close(*(torch.autograd.grad(function(x).sum(), variances) for function in (fast, value)))


def test_vmap_over_each_argument(entry, device):
    x = entry.make(device)
    for name, tensor in x.items():
        pair = [tensor, 1.1 * tensor]
        mapped = func.vmap(lambda one, name=name: entry(x | {name: one}), in_dims=-1)(torch.stack(pair, -1))
        assert_close(mapped, torch.stack([entry(x | {name: one}) for one in pair]), msg=name)


def test_gradients_for_each_snapshot(likelihood, device):
    x = likelihood.make(device)
    snapshots = torch.stack([x["z"], 2j * x["z"]])

    def loss(leaves, z, backend):
        return likelihood(x | leaves | {"z": z}, backend=backend).sum()

    for wanted in (["variances"], differentiable(x)[1:]):
        leaves = {name: x[name] for name in wanted}
        each = func.vmap(func.grad(loss, (0, 1)), (None, 0, None))
        assert_close(each(leaves, snapshots, "auto"), each(leaves, snapshots, "torch"))


def test_autograds_own_batched_gradients_are_refused():
    x = ENTRIES["paths"].make()
    with pytest.raises(NotImplementedError, match=REFUSAL):
        torch.autograd.functional.jacobian(Loss(ENTRIES["paths"], x), x["variances"], vectorize=True)


def test_a_changing_noise_is_not_compiled_anew():
    x = ENTRIES["low rank"].make()
    del x["noise_variance"]
    fast = torch.compile(aislam.low_rank_log_likelihood, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(recompile_limit=2):
        for noise in (0.1, 0.2, 0.3, 0.4):
            assert_close(fast(**x, noise_variance=noise), aislam.low_rank_log_likelihood(**x, noise_variance=noise))
