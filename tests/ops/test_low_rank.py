"""Every fused kernel for low-rank calls passes the same tests."""

import math

import pytest
import torch

from aislam.ops import cpu, gpu

from .cases import assert_matches_twin, call, make_low_rank, with_gradients
from .conftest import INSTRUCTION_SETS

FORMS = {"woodbury": {"paths": 4, "samples": 9}, "dense": {"paths": 11, "samples": 5}}
LEADING = {
    "a snapshot for each model": {"snapshots": (3,), "models": (3,)},
    "one snapshot": {"snapshots": (), "models": (5,)},
    "one model": {"snapshots": (37,), "models": ()},
    "every pair": {"snapshots": (5, 1), "models": (3,)},
    "every pair in each item": {"snapshots": (2, 1, 3), "models": (2, 2, 1)},
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@forms
@pytest.mark.parametrize("name", LEADING)
def test_value_and_gradients(low_rank_kernel, form, name):
    assert_matches_twin(make_low_rank(**LEADING[name], **form), **low_rank_kernel)


@pytest.mark.parametrize(("paths", "samples"), [(1, 1), (1, 40), (40, 1), (19, 19), (33, 70), (70, 33), (64, 64)])
def test_sizes_in_single_precision(low_rank_kernel, paths, samples):
    x = make_low_rank((2,), (), paths, samples, torch.cfloat)
    x["variances"] /= max(paths, samples)
    assert_matches_twin(x, **low_rank_kernel)


@forms
def test_zero_variances_and_responses(low_rank_kernel, form):
    x = make_low_rank(**form)
    x["variances"][0] = 0
    x["variances"][1, 2] = 0
    x["responses"][1, 0] = 0
    x["responses"][1, 3] = x["responses"][1, 1]
    assert_matches_twin(x, **low_rank_kernel)


@forms
def test_a_dictionary_that_needs_no_gradient(low_rank_kernel, form):
    x = make_low_rank((4, 1), (3,), **form)
    x["responses"] = x["responses"][0]
    assert_matches_twin(x, **low_rank_kernel, wanted=["variances"])


@forms
@pytest.mark.parametrize("snapshots", [(), (2, 1), (2, 3), (66, 1, 1)], ids=str)
@pytest.mark.parametrize("dictionaries", [(), (2, 1), (3,)], ids=str)
def test_models_that_share_their_responses(low_rank_kernel, form, snapshots, dictionaries):

    x = make_low_rank(snapshots, (2, 3), **form)
    x["responses"] = make_low_rank((), dictionaries, **form)["responses"]
    x["variances"][0, 0, 1] = math.nan
    x["noise_variance"][1, 2] = 0
    assert_matches_twin(x, **low_rank_kernel)


def test_many_models_of_few_paths(low_rank_kernel):
    """The CPU takes several of them at once, and a bad one must not spoil those beside it."""
    x = make_low_rank((2, 1, 70), (2, 11, 1), paths=2, samples=40)
    x["responses"][0, 0, 0, 1, 3] = math.nan
    x["responses"][0, 3, 0, 0, 0] = math.inf
    x["variances"][1, 0, 0, 1] = -1
    x["z"][1, 0, 66, 0] = math.nan
    assert_matches_twin(x, **low_rank_kernel)


@forms
def test_models_that_share_a_row_of_sums(low_rank_kernel, form, monkeypatch):
    monkeypatch.setattr(gpu, "ROWS", 2)
    assert_matches_twin(make_low_rank((3, 1), (5,), **form), **low_rank_kernel)


@forms
def test_a_bad_model_or_snapshot_spoils_itself_alone(low_rank_kernel, form):
    x = make_low_rank((3, 1), (7,), **form)
    x["z"][1, 0, 2] = math.inf
    x["responses"][0, 1, 3] = complex(0, math.nan)
    x["variances"][1, 2] = -1e-3
    x["variances"][2, 0] = math.inf
    x["noise_variance"][3:5] = torch.tensor([0, math.nan])
    spoiled = with_gradients(x, **low_rank_kernel)["value"].isnan().tolist()
    assert spoiled == [[True] * 5 + [False] * 2, [True] * 7, [True] * 5 + [False] * 2]
    assert_matches_twin(x, **low_rank_kernel)


@forms
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(low_rank_kernel, form, unit):
    backend = low_rank_kernel["backend"]
    x = {name: t.to(low_rank_kernel["device"]) for name, t in make_low_rank(**form, dtype=torch.cfloat).items()}
    louder = {"z": x["z"] * unit, "noise_variance": x["noise_variance"] * unit**2}
    wanted = call(x, backend=backend) - form["samples"] * math.log(unit**2)
    for source in ({"variances": x["variances"] * unit**2}, {"responses": x["responses"] * unit}):
        torch.testing.assert_close(call(x | louder | source, backend=backend), wanted, atol=1e-3, rtol=0)


@forms
def test_equal_runs_give_equal_bits(low_rank_kernel, form):
    x = make_low_rank((6, 1), (9,), **form, dtype=torch.cfloat)
    first = with_gradients(x, **low_rank_kernel)
    assert all(map(torch.equal, first.values(), with_gradients(x, **low_rank_kernel).values()))


@pytest.mark.parametrize("sizes", [{"snapshots": (0, 1)}, {"snapshots": (), "models": (0,)}])
def test_nothing_to_do(low_rank_kernel, sizes):
    found = with_gradients(make_low_rank(**sizes), **low_rank_kernel)
    assert found.pop("value").numel() == 0 and not any(gradient.any() for gradient in found.values())


def test_no_paths_is_noise_alone(low_rank_kernel):
    x = make_low_rank(paths=0)
    noise = x["noise_variance"]
    wanted = -x["z"].abs().square().sum(-1) / noise - 9 * (math.pi * noise).log()
    torch.testing.assert_close(with_gradients(x, **low_rank_kernel)["value"], wanted)


@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
@pytest.mark.parametrize("paths", [80, 96])
def test_many_snapshots_of_nearly_as_many_paths_as_samples(paths, dtype):
    x = make_low_rank((300,), (), paths, 96, dtype)
    x["variances"] /= 96
    assert_matches_twin(x, "cpu")


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS, ids="cpu-{}".format)
@pytest.mark.parametrize(
    ("snapshots", "models", "paths", "samples"),
    [((3,), (), 391, 403), ((3,), (), 403, 391), ((200, 1), (29,), 2, 300)],
    ids=["woodbury", "dense", "stacked"],
)
def test_products_that_outgrow_the_cache(monkeypatch, instruction_set, snapshots, models, paths, samples):
    if instruction_set not in cpu.instruction_sets():
        pytest.skip(f"this processor lacks {instruction_set}")
    monkeypatch.setenv("AISLAM_ISA", instruction_set)
    assert_matches_twin(make_low_rank(snapshots, models, paths, samples), "cpu")
