import argparse
import re
from pathlib import Path
from urllib.error import URLError

import pytest
import torch
import torchvision
from safetensors.torch import save_file
from torch import nn

from alsh.experiments.errors import UserError
from alsh.experiments.models import ModelSpec, build_model, load_pretrained
from alsh.experiments.weights import imagenet_weights

NARROW = {"name": "alexnet", "size": 32, "width": 0.0625}


def prefixed(state, prefix):
    return {prefix + key: value for key, value in state.items()}


def features_in_parallel(model):
    model.features = nn.DataParallel(model.features)
    return model.state_dict()


WHOLE = {
    "state dict": lambda model: model.state_dict(),
    "DataParallel": lambda model: nn.DataParallel(model).state_dict(),
    "DataParallel features": features_in_parallel,
    "compiled": lambda model: prefixed(model.state_dict(), "_orig_mod."),
    "wrapper": lambda model: {"epoch": 3, "state_dict": prefixed(model.state_dict(), "module.")},
    "Lightning": lambda model: {"state_dict": prefixed(model.state_dict(), "backbone.")},
    "checkpoint": lambda model: {"model": model.state_dict(), "optimizer": {"lr": 0.1}},
}
CONVOLUTIONS = {
    "named": lambda model: prefixed(model.features.state_dict(), "features."),
    "bare": lambda model: model.features.state_dict(),
    "bare in parallel": lambda model: nn.DataParallel(model.features).state_dict(),
}


def load(path, **settings):
    spec = ModelSpec(**NARROW | settings, weights=str(path))
    model = build_model(spec, 10)
    return model, load_pretrained(model, spec)


def shared_layers(model, source):
    return [
        key.removesuffix(".weight")
        for key, value in model.state_dict().items()
        if key.endswith("weight") and torch.equal(value, source[key])
    ]


@pytest.mark.parametrize("form", [*WHOLE, *CONVOLUTIONS, "safetensors"])
def test_every_form_fills_the_layers_that_it_names(form, tmp_path):
    source = build_model(ModelSpec(**NARROW), 10)
    state = source.state_dict()
    if form == "safetensors":
        save_file(prefixed(state, "module."), tmp_path / "weights")
    else:
        torch.save((WHOLE | CONVOLUTIONS)[form](source), tmp_path / "weights")
    model, said = load(tmp_path / "weights")
    layers = [f"features.{i}" for i in (0, 3, 6, 8, 10)] + [f"classifier.{i}" for i in (1, 4, 6)]
    count = 5 if form in CONVOLUTIONS else 7
    assert shared_layers(model, state) == layers[:count]
    assert f": {', '.join(layers[:count])}\nStarting fresh: {', '.join(layers[count:])}" in said


def test_hidden_layers_of_another_shape_start_fresh(tmp_path):
    state = build_model(ModelSpec("vgg11", 224, 0.0625), 7).state_dict()
    torch.save(state, tmp_path / "weights")
    model, said = load(tmp_path / "weights", name="vgg11")
    assert len(shared_layers(model, state)) == 8
    assert "classifier.3, classifier.6 (its classifier.0.weight has shape (256, 1568)" in said


@pytest.mark.parametrize("name", ["alexnet", "vgg11"])
def test_torchvisions_layers_stand_at_the_same_places(name):
    with torch.device("meta"):
        ours, theirs = build_model(ModelSpec(name, 224), 1000), torchvision.models.get_model(name)
    assert repr(ours.classifier) == repr(theirs.classifier)


def test_a_misfit_names_the_settings_that_fit(tmp_path):
    torch.save(build_model(ModelSpec("alexnet", 224, 0.125), 1).state_dict(), tmp_path / "weights")
    fitting = "model=alexnet model.size=224 model.width=0.125 model.batchnorm=false"
    with pytest.raises(UserError, match=f"does not fit this vgg11.*It fits {fitting}$"):
        load(tmp_path / "weights", name="vgg11", batchnorm=True)


FILTERS = torch.ones(1, 3, 1, 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ([1, 2], "holds a list, not a state dict"),
        ({"epoch": 1}, "holds no state dict"),
        ({"conv1.weight": FILTERS}, "fits none of .* it has conv1"),
        ({"a.features.0.weight": FILTERS, "b.features.0.weight": FILTERS}, "several networks"),
        (nn.Linear(1, 1), r"more than tensors.*model\.state_dict\(\)"),
        ({"args": argparse.Namespace()}, "more than tensors"),
        (b"\x40" + bytes(7) + b'{"features', "cut off or damaged"),
    ],
)
def test_other_files_are_refused_by_their_cause(content, cause, tmp_path):
    if isinstance(content, bytes):
        (tmp_path / "weights").write_bytes(content)
    else:
        torch.save(content, tmp_path / "weights")
    with pytest.raises(UserError, match=cause):
        load(tmp_path / "weights")


def test_a_failed_download_names_a_folder_where_the_file_is_then_found(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "download_url_to_file", offline)
    with pytest.raises(UserError, match="no network") as refusal:
        imagenet_weights("alexnet")
    name, folder = re.search(r"/([^/]+\.pth) .* put it in (.*), or", str(refusal.value)).groups()
    torch.save({"bias": torch.arange(3)}, Path(folder, name))
    assert imagenet_weights("alexnet")["bias"].tolist() == [0, 1, 2]
