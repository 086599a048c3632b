import platform

import pytest
import torch

from alsh._base import extension
from alsh.experiments.benchmark.timing import threads
from alsh.experiments.config.loading import load_config
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.recipe import OptimizerRecipe
from alsh.experiments.training.subnormals import subnormals_as_zero

pytestmark = pytest.mark.skipif(
    not extension.THREADED or platform.machine() != "x86_64", reason="needs the kernels on x86"
)


def share_that_survives():
    """Of enough subnormal products that every thread computes some."""
    products = torch.full((2**18,), 1e-30) * 1e-10
    return int(products.view(torch.int32).count_nonzero()) / len(products)


@pytest.mark.parametrize("count", [1, 3])
def test_every_thread_flushes_and_stops_even_after_an_error(count):
    with threads(count):
        with pytest.raises(KeyError), subnormals_as_zero():
            assert share_that_survives() == 0
            raise KeyError
        assert share_that_survives() == 1


def test_the_callers_own_setting_is_put_back(request):
    request.addfinalizer(lambda: torch.set_flush_denormal(False))
    with threads(1):
        torch.set_flush_denormal(True)
        with subnormals_as_zero():
            pass
        assert share_that_survives() == 0


def test_training_flushes_only_during_its_steps(monkeypatch, tiny):
    loss, seen = OptimizerRecipe.loss, set()
    monkeypatch.setattr(
        OptimizerRecipe, "loss", lambda *given: seen.add(share_that_survives()) or loss(*given)
    )
    TrainingJob(load_config(tiny)).train_baseline()
    assert seen == {0} and share_that_survives() == 1
