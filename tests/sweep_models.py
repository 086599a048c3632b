"""torchvision's and timm's models through fold_batchnorm, convert and optimize.

CI runs this file by name. `make test` does not collect it, because it takes minutes.
"""

import re
import warnings
from itertools import pairwise

import pytest
import timm
import torch
import torchvision
from helpers import assert_near
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import keystr, tree_leaves, tree_leaves_with_path
from torchvision.models import detection, get_model, list_models, segmentation

import alsh
from alsh.nn.conv import why_unsupported

TIMM = [
    *("convmixer_768_32", "convnext_atto", "cs3darknet_focus_s", "densenet121", "dla34", "dpn48b"),
    *("edgenext_xx_small", "efficientformerv2_s0", "efficientvit_b0", "ese_vovnet19b_slim"),
    *("fastvit_t8", "ghostnet_050", "hgnetv2_b0", "hrnet_w18_small", "inception_next_atto"),
    *("lcnet_035", "legacy_xception", "mixnet_s", "mobilenetv4_conv_small_035", "mobileone_s0"),
    *("mobilevit_xxs", "nf_regnet_b0", "poolformer_s12", "regnetx_002", "repvgg_a0"),
    *("res2net50_48w_2s", "resnest14d", "resnet10t", "resnetv2_18", "rexnet_100", "selecsls42"),
    *("skresnet18", "tf_efficientnet_lite0"),
]
SIDES = {"inception_v3": 75, "maxvit_t": 224, "efficientformerv2_s0": 224}
MOST_WEIGHTS, MOST_CONVOLUTIONS = 60e6, 100  # a larger model keeps two of each run of like blocks
# Their forward branches on its input, so only their parts have graphs.
IN_PARTS = r"rcnn|fcos|retinanet|ssd"


class WithoutDrawing(TorchFunctionMode):
    """Drawing initial weights would take most of the time, and they are overwritten."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if re.search(r"(uniform|normal|erfinv|clamp|mul|add)_$", getattr(func, "__name__", "")):
            target = args[0] if args else kwargs["tensor"]
            if isinstance(target, nn.Parameter):
                return target
        return func(*args, **(kwargs or {}))


def build(name, side):
    if name.startswith("timm/"):
        return timm.create_model(name.removeprefix("timm/"), num_classes=10)
    options = {"num_classes": 10}
    if name in ("googlenet", "inception_v3"):
        options["init_weights"] = False
    elif name.startswith("vit"):
        options["image_size"] = 56 if name.endswith("14") else side
    elif name in list_models(segmentation):
        options |= {"weights_backbone": None, "aux_loss": "lraspp" not in name}
    elif name in list_models(detection):
        options["weights_backbone"] = None
        if "rcnn" in name:
            options |= {"rpn_post_nms_top_n_test": 8, "box_score_thresh": 0.0}
            options["box_detections_per_img"] = 2
        else:
            options |= {"detections_per_img": 4, "score_thresh": 0.0, "topk_candidates": 8}
        if "ssd" not in name:
            options |= {"min_size": side, "max_size": side}
    return get_model(name, **options)


def shorten(model):
    """Drops each block that has the form of the one before it, from a run's third on."""

    def form(block):
        return type(block), [weight.shape for weight in block.parameters()]

    for run in list(model.modules()):
        blocks = list(run.named_children()) if isinstance(run, nn.Sequential) else []
        for (_, before), (name, block) in pairwise(blocks[1:]):
            if any(block.children()) and form(block) == form(before):
                delattr(run, name)


@torch.no_grad()
def make_lifelike(model, x):
    """No weight is zero, and each norm has statistics near those of its input."""
    pool = torch.randn(1_000_003)
    # SiLU grows faster than its input, so without damping some images' activations explode.
    gain, shift = (0.6, 0.3) if any(isinstance(m, nn.SiLU) for m in model.modules()) else (0.8, 0)
    for name, weight in model.named_parameters():
        start = int(torch.randint(len(pool) // 2, ()))
        for part in weight.view(-1).split(len(pool) - start):
            part.copy_(pool[start : start + len(part)])
        if weight.dim() > 1:
            weight.mul_((1.5 / weight[0].numel()) ** 0.5)
            weight.mul_(1e-3 if "bbox_pred" in name else 1)  # or every box leaves the image
        else:
            weight.mul_(0.1).add_(shift if name.endswith("bias") else gain)

    def measure(norm, args):
        values = args[0].transpose(0, 1).flatten(1)
        norm.running_mean.copy_(0.5 * values.mean(1))
        norm.running_var.uniform_(0.7, 1.4).mul_(values.square().mean())

    norms = [m for m in model.modules() if getattr(m, "running_var", None) is not None]
    hooks = [norm.register_forward_pre_hook(measure) for norm in norms]
    model(x)
    for hook in hooks:
        hook.remove()


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    for (path, got), want in zip(tree_leaves_with_path(actual), tree_leaves(expected), strict=True):
        if not keystr(path).endswith("['keypoints']"):  # an argmax; its score is compared
            assert_near(got, want)


@pytest.mark.parametrize(
    "name",
    [
        *list_models(torchvision.models),
        *list_models(segmentation),
        *list_models(detection),
        *(f"timm/{name}" for name in TIMM),
    ],
)
@torch.no_grad()
def test_right_or_refused_with_the_cause(name):
    side = 56 if name == "vit_h_14" else SIDES.get(name.removeprefix("timm/"), 64)

    def images(count):
        x = torch.rand(count, 3, side, side) * torch.rand(count, 3, 1, 1)
        return list(x) if name in list_models(detection) else 4 * x - 1

    with WithoutDrawing():
        model = build(name, side).eval()
    depth = sum(isinstance(module, nn.Conv2d) for module in model.modules())
    if sum(w.numel() for w in model.parameters()) > MOST_WEIGHTS or depth > MOST_CONVOLUTIONS:
        shorten(model)
    make_lifelike(model, images(1))
    x = images(1 if side > 100 or "ssd" in name else 3)
    convs = [n for n, m in model.named_modules() if not why_unsupported(m)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        expected = model(x)
        assert all(out.numel() and out.isfinite().all() for out in tree_leaves(expected))
        with pytest.raises(AssertionError):  # or the comparisons would show nothing
            assert_same(model(images(len(x))), expected)
        assert_same(alsh.fold_batchnorm(model)(x), expected)
        # Every other layer stays dense, so that optimize has norms to fold.
        model = alsh.convert(model, "l1", keep=0.75, layers=convs[::2])
        fast = alsh.optimize(model, images(1))
    assert_same(fast(x), model(x))
    note = fast.notes.get("", "")
    print(name, note, *(str(w.message)[:200] for w in caught if "not folded" in str(w.message)))
    assert not note or note in [str(warning.message) for warning in caught]
    if "keypoint" not in name:  # rounding can move its argmax, and optimize then leaves a part out
        assert "differs" not in note and "other outputs" not in note, note
    assert (fast.form is None) == bool(re.search(IN_PARTS, name)), note
    assert "No convolution" not in note


def test_timms_norm_with_an_activation_is_folded():
    norm = timm.layers.BatchNormAct2d(4)
    model, x = nn.Sequential(nn.Conv2d(3, 4, 3), norm).eval(), torch.randn(2, 3, 8, 8)
    make_lifelike(model, x)
    for made in (alsh.fold_batchnorm(model), alsh.optimize(model, x)):
        assert not any(isinstance(module, nn.BatchNorm2d) for module in made.modules())
        assert_near(made(x), model(x))
