"""Every entry point inside other people's PyTorch code."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import aislam
from aislam.ops import library
from aislam.ops.arguments import PathArguments
from aislam.ops.inputs import NO_LOS, PROJECTED

from .cases import ENTRIES, UNITS, call, differentiable, make, make_low_rank, radio_of


def operator_arguments(kind):
    if kind == "low rank":
        x = make_low_rank()
        return [x["z"], x["variances"], x["noise_variance"], x["responses"]], [0.0], NO_LOS, "cpu"
    x = make(batch=(), given=True, station_antennas=2, symbols=2) if kind == "all axes" else make(batch=())
    axes = PathArguments(*map(x.get, PathArguments._fields)).axes(radio_of(x), particle_axis=True)
    inputs = library.Inputs(x["z"], x["variances"], x["noise_variance"], axes)
    return inputs.tensors(), list(inputs.scales()), PROJECTED, "cpu"


@pytest.mark.parametrize("kind", ["paths", "all axes", "low rank"])
def test_opcheck(kind):
    tensors, *options = operator_arguments(kind)
    wanted = [index != 4 for index in range(len(tensors))]  # all but the frequencies
    leaves = [tensor.clone().requires_grad_(needed) for tensor, needed in zip(tensors, wanted, strict=True)]
    calls = {
        library.VALUE: (leaves, *options),
        library.GRADIENTS: (library.VALUE(tensors, *options), tensors, *options, wanted),
    }
    if kind != "low rank":
        calls[library.AMPLITUDES] = (tensors, *options)
    for op, arguments in calls.items():
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


def test_an_operator_called_directly_checks_its_shapes():
    tensors, *options = operator_arguments("paths")
    for index, tensor in enumerate(tensors):
        longer = [*tensors[:index], torch.cat([tensor, tensor], -1), *tensors[index + 1 :]]
        with pytest.raises(ValueError, match="fit together|broadcast"):
            library.VALUE(longer, *options)


def test_gradcheck(likelihood):
    x = likelihood.make(paths=3, particles=2)
    names = differentiable(x)

    def value(*leaves):
        scaled = {name: leaf / UNITS.get(name, 1) for name, leaf in zip(names, leaves, strict=True)}
        return likelihood(x | scaled, backend="cpu")

    leaves = [(x[name] * UNITS.get(name, 1)).requires_grad_() for name in names]
    assert torch.autograd.gradcheck(value, leaves, fast_mode=True)


def test_autocast_and_inference_mode(entry, device):
    x = entry.make(device, dtype=torch.cfloat)
    plain = entry(x)
    with torch.autocast(device, torch.bfloat16), torch.inference_mode():
        assert torch.equal(entry(x), plain)


def test_strides(entry, device):
    x = entry.make(device)
    strided = {name: torch.stack([tensor, tensor], -1)[..., 0] for name, tensor in x.items()}
    assert torch.equal(entry(strided), entry(x))


def test_broadcasting(device):
    x = ENTRIES["paths"].make(device, particles=9)
    shared = {"directions": x["directions"][0], "variances": x["variances"][0, :1]}
    shared["noise_variance"] = x["noise_variance"][0, :1]
    value = call(x | shared | {"z": x["z"][:, None]})
    expanded = {name: tensor.expand_as(x[name][0]) for name, tensor in shared.items()}
    assert value.shape == (2, 2, 9, 2)
    assert_close(value[1, 0], call(x | expanded | {"z": x["z"][1], "delays": x["delays"][0]}))


def test_lazy_views_are_resolved(entry, device):
    x = entry.make(device)
    lazy = {name: tensor.conj().resolve_conj().conj() for name, tensor in x.items() if tensor.is_complex()}
    lazy["variances"] = (-1j * x["variances"]).conj().imag
    assert lazy["z"].is_conj() and lazy["variances"].is_neg()
    assert_close(entry(x | lazy), entry(x))


def test_the_result_may_be_changed_in_place(likelihood, device):
    x = likelihood.make(device)
    variances = x["variances"].requires_grad_()
    (wanted,) = torch.autograd.grad((2 * likelihood(x)).sum(), variances)
    assert_close(torch.autograd.grad(likelihood(x).mul_(2).sum(), variances)[0], wanted)


def test_an_input_changed_before_the_backward_pass_is_an_error(likelihood, device):
    x = likelihood.make(device)
    x["variances"].requires_grad_()
    value = likelihood(x)
    x["z"].mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.sum().backward()


def test_a_radio_changed_in_place_counts(device):
    x = ENTRIES["all axes"].make(device)
    radio = radio_of(x)
    paths = {name: tensor for name, tensor in x.items() if not hasattr(radio, name)}
    before = aislam.path_log_likelihood(**paths, directions=None, radio=radio)
    for name in sorted(x.keys() - paths.keys() - {"antenna_positions"}):
        x[name].data[0] *= 3
        after = aislam.path_log_likelihood(**paths, directions=None, radio=radio)
        assert not torch.allclose(before, after), name
        assert_close(after, call(x, backend="torch"))
        before = after


def _value(seed):
    return call(make(particles=100, seed=seed))


def test_threads_and_loader_workers():
    wanted = [_value(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(_value, range(8)), wanted))
    loader = torch.utils.data.DataLoader(range(8), batch_size=None, collate_fn=_value, num_workers=1, timeout=120)
    assert_close(list(loader), wanted)


SPOILERS = {
    "no tensor": lambda x: x.tolist(),
    "integers": lambda x: x.real.long(),
    "another device": lambda x: x.to("meta"),
    "a wrong size": lambda x: torch.cat([x, x], -1),
    "a wrong batch": lambda x: torch.cat([x, x, x]),
}


@pytest.mark.parametrize("fault", SPOILERS)
def test_errors_name_the_argument(entry, fault):
    """Where two arguments disagree, the later one is named."""
    x = entry.make()
    entry(x)  # a call that has passed must not let a bad one through
    names = [name for name in x if not hasattr(radio_of(make()), name)]
    earliest = {
        "another device": ["z"],
        "a wrong size": ["delays", "z"] if "responses" in x else ["delays"],
        "a wrong batch": ["z", "delays"],
    }
    for name in names:
        pattern = None if name in earliest.get(fault, []) else f"^{name} "
        with pytest.raises((TypeError, ValueError), match=pattern):
            entry(x | {name: SPOILERS[fault](x[name])})


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("departures", {"departures": None}),
        ("dopplers", {"dopplers": None}),
        ("directions", {"array_responses": None}),
        ("directions", {"directions": make()["directions"]}),
        (
            "departures",
            {"station_antenna_positions": None, "station_antenna_gains": None, "z": torch.zeros(7, 3, 2) * 1j},
        ),
        ("station_antenna_gains", {"station_antenna_positions": None}),
        ("station_antenna_gains", {"station_antenna_gains": torch.ones(5)}),
        ("station_antenna_positions", {"station_antenna_positions": torch.ones(2)}),
        ("station_antenna_positions", {"station_antenna_positions": torch.ones(5, 2, 3)}),
        ("symbol_times", {"symbol_times": torch.ones(2, 1)}),
        ("spectrum", {"spectrum": torch.ones(2)}),
        ("antenna_positions", {"antenna_positions": torch.ones(3)}),
    ],
)
def test_errors_of_the_radio_and_its_axes(name, change):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        call(ENTRIES["all axes"].make() | change)


@pytest.mark.gpu
def test_cuda_graphs_capture_it(entry):
    x = entry.make("cuda", dtype=torch.cfloat)
    entry(x)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        value = entry(x)
    x["variances"] *= 2
    graph.replay()
    assert torch.equal(value, entry(x))
