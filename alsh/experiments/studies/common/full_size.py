"""The 224-pixel models and inputs that the timing studies share."""

import torch
from torch import nn

from alsh.experiments.data.batches import Task
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.models import ModelSpec, build_model, load_pretrained
from alsh.graph.folding import fold_batchnorm


def full_size_task(setup: StudySetup, dataset: str | None = None) -> Task:
    chosen = {} if dataset is None else {"data": dataset}
    return setup.pipeline(model="alexnet", model__size=224, **chosen).task


def full_size_model(
    setup: StudySetup, name: str, classes: int, width: float = 1.0, weights: str | None = None
) -> nn.Module:
    """Channels-last, with these weights, or else the profile's, or else random ones."""
    torch.manual_seed(setup.cfg.seed)
    if name == "resnet18":
        from torchvision.models import resnet18

        model = fold_batchnorm(resnet18(num_classes=classes))
    else:
        weights = weights or setup.compose(model=name).model.weights
        spec = ModelSpec(name, 224, width, weights=weights)
        model = build_model(spec, classes)
        if weights is None:  # the default scale lets the biases drown the image after a few layers
            for layer in model.modules():
                if isinstance(layer, nn.Conv2d):
                    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        load_pretrained(model, spec)
    return model.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def weights_note(setup: StudySetup) -> str:
    return "random" if setup.compose(model="alexnet").model.weights is None else "pretrained"
