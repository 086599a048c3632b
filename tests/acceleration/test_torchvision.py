"""`alsh accelerate` opens torchvision's classifiers from files in the layouts that it publishes."""

import re

import pytest
import torch
import torchvision
from helpers import same_state
from torchvision.models import get_model, list_models, mnasnet

from alsh.experiments.errors import UserError
from alsh.experiments.weights import torchvision_model

QUICK = ["regnet_x_400mf", "mnasnet0_5", "densenet121", "squeezenet1_1"]
SLOW = [
    *("alexnet", "convnext_tiny", "efficientnet_b0", "efficientnet_v2_s", "googlenet"),
    *("inception_v3", "maxvit_t", "mnasnet1_3", "mobilenet_v2", "mobilenet_v3_small"),
    *("regnet_y_400mf", "resnet18", "resnext50_32x4d", "shufflenet_v2_x0_5", "swin_t"),
    *("swin_v2_t", "vgg11_bn", "vit_b_32", "wide_resnet50_2"),
]
FAMILIES = QUICK + [pytest.param(name, marks=pytest.mark.slow) for name in SLOW]


def as_published(key):
    """The older names that the files of DenseNet and ViT have."""
    key = re.sub(r"(denselayer\d+\.(?:norm|conv))([12])", r"\1.\2", key)
    return (
        re.sub(r"mlp\.([03])", lambda m: f"mlp.linear_{int(m[1]) // 3 + 1}", key)
        if "encoder" in key
        else key
    )


def test_every_family_is_tried():
    def families(names):
        return {re.match("[a-z]+", name)[0] for name in names}

    assert families(QUICK + SLOW) == families(list_models(torchvision.models))


@pytest.mark.quick_cases(2)
@pytest.mark.filterwarnings("ignore:The default weight init")
@pytest.mark.parametrize("name", FAMILIES)
def test_a_published_file_gives_its_weights(name, tmp_path):
    classes = 1000 if name in QUICK[:2] else 7
    quickly = {"init_weights": False} if name in ("googlenet", "inception_v3") else {}
    state = get_model(name, num_classes=classes, **quickly).state_dict()
    published = {as_published(k): v for k, v in state.items() if "batches_tracked" not in k}
    torch.save(published, tmp_path / "weights.pth")
    model, transform, source, names = torchvision_model(name, tmp_path / "weights.pth")
    own = model.state_dict()
    assert same_state(own, {key: state[key] for key in own}) and not model.training
    assert all(key.startswith("aux") for key in state.keys() - own.keys())
    assert names[1] == "goldfish" if classes == 1000 else names is None and "classes=7" in source
    assert transform.crop_size == [
        {"inception_v3": 299, "efficientnet_v2_s": 384, "swin_v2_t": 256}.get(name, 224)
    ]


@pytest.mark.filterwarnings("ignore:A new version of MNASNet")
def test_mnasnets_first_layout_opens(tmp_path):
    old, state = mnasnet.MNASNet(0.5), get_model("mnasnet0_5").state_dict()
    state._metadata[""]["version"] = 1
    with pytest.raises(RuntimeError, match="size mismatch"):
        old.load_state_dict(state)  # by then it has its first stem
    torch.save(old.state_dict(), tmp_path / "weights.pth")
    model = torchvision_model("mnasnet0_5", tmp_path / "weights.pth")[0]
    assert model.layers[0].out_channels == 32 and same_state(model.state_dict(), old.state_dict())


def test_missing_weights_are_named_and_spare_ones_are_left(tmp_path):
    state, path = get_model("squeezenet1_1").state_dict(), tmp_path / "weights.pth"
    torch.save({**state, "steps": torch.zeros(())}, path)
    assert same_state(torchvision_model("squeezenet1_1", path)[0].state_dict(), state)
    torch.save({key: value for key, value in state.items() if "classifier" not in key}, path)
    with pytest.raises(UserError, match=r"does not fit squeezenet1_1: .*classifier.1.weight"):
        torchvision_model("squeezenet1_1", path)
