"""The op inside other people's PyTorch code."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import aislam
from aislam.ops import library

from .cases import call, make


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def tensors(request):
    return [x.to(request.param) for x in make(particles=9)]


def test_opcheck():
    *paths, array, frequencies = make()
    leaves = [x.requires_grad_() for x in (*paths, array / 0.04)]
    assert set(torch.library.opcheck(library.FORWARD, (*leaves, frequencies, True, "cpu")).values()) == {"SUCCESS"}


def test_gradcheck():
    z, delays, *rest, frequencies = make(batch=(), particles=2, paths=3, bins=3, antennas=2)
    leaves = [x.requires_grad_() for x in (z, 1e9 * delays, *rest)]
    assert torch.autograd.gradcheck(lambda z, ns, *x: call([z, 1e-9 * ns, *x, frequencies], backend="cpu"), leaves)


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compile_with_changing_sizes(compiler):
    *_, spectrum, gains, array, frequencies = make()
    radio = aislam.Radio(frequencies, 7e9, array, spectrum, gains)

    def loss(*paths):
        return aislam.path_log_likelihood(*paths, radio).sum()

    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend=compiler)
    for particles, paths in [(4, 5), (11, 6), (20, 9)]:
        given = make(particles=particles, paths=paths)[:5]
        variances = given[3].requires_grad_()
        assert_close(*(torch.autograd.grad(function(*given), variances) for function in (compiled, loss)))


def test_vmap_and_func_grad(tensors):
    def loss(z, delays, spectrum, backend):
        return call([z, delays, *(x[0] for x in tensors[2:5]), spectrum, *tensors[6:]], backend=backend).sum()

    for wanted in [(0, 1), (2,)]:
        each = torch.func.vmap(torch.func.grad(loss, wanted), (0, 0, None, None))
        assert_close(*(each(*tensors[:2], tensors[5], backend) for backend in ("auto", "torch")))


def test_autocast_and_inference_mode(tensors):
    tensors[0] = tensors[0].cfloat()
    plain = call(tensors)
    with torch.autocast(tensors[0].device.type, torch.bfloat16), torch.inference_mode():
        assert torch.equal(call(tensors), plain)


def test_broadcasting_and_strides(tensors):
    z, delays, directions, variances, noise, *radio = tensors
    strided = delays.mT.contiguous().mT
    value = call([z[:, None], strided, directions[0], variances[0, :1], noise[0, :1], *radio])
    one = call([z[1], delays[0], directions[0], variances[0, :1].expand(9, -1), noise[0, :1].expand(9), *radio])
    assert value.shape == (2, 2, 9, 2)
    assert_close(value[1, 0], one)


def test_a_conjugate_view_is_resolved(tensors):
    assert_close(call([tensors[0].conj(), *tensors[1:]]), call([tensors[0].conj().resolve_conj(), *tensors[1:]]))


def test_second_derivatives_point_to_the_torch_backend(tensors):
    variances = tensors[3].requires_grad_()
    (slope,) = torch.autograd.grad(call(tensors).sum(), variances, create_graph=True)
    with pytest.raises(NotImplementedError, match='backend="torch"'):
        slope.sum().backward()


def test_a_radio_changed_in_place_counts(tensors):
    *paths, spectrum, gains, array, frequencies = tensors
    radio = aislam.Radio(frequencies, 7e9, array, spectrum, gains)
    before = aislam.path_log_likelihood(*paths, radio)
    spectrum.data[0] *= 3
    after = aislam.path_log_likelihood(*paths, radio)
    assert not torch.allclose(before, after)
    assert_close(after, call(tensors, backend="torch"))


def _value(seed):
    return call(make(particles=100, seed=seed))


def test_threads_and_loader_workers():
    wanted = [_value(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(_value, range(8)), wanted))
    loader = torch.utils.data.DataLoader(range(8), batch_size=None, collate_fn=_value, num_workers=1, timeout=120)
    assert_close(list(loader), wanted)


@pytest.mark.parametrize(
    ("index", "name", "spoil"),
    [
        (0, "z", lambda x: x.real),
        (0, "z", lambda x: x[..., :2]),
        (1, "delays", lambda x: x.long()),
        (1, "delays", lambda x: x.to("meta")),
        (2, "directions", lambda x: x[..., :1]),
        (3, "variances", lambda x: x.numpy()),
        (4, "noise_variance", lambda x: x[:, :2]),
        (5, "spectrum", lambda x: x[:2]),
        (7, "antenna_positions", lambda x: x[:, 0]),
    ],
)
def test_errors_name_the_argument(index, name, spoil):
    given = make()
    given[index] = spoil(given[index])
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        call(given)


@pytest.mark.gpu
def test_cuda_graphs_capture_it():
    given = [x.cuda() for x in make(dtype=torch.cfloat)]
    call(given)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        value = call(given)
    given[3] *= 2
    graph.replay()
    assert torch.equal(value, call(given))
