"""Models and loaders as people have them. The hub's models here are tiny, and made on the spot."""

import json
import pickle

import pytest
import torch
from helpers import assert_near
from PIL import Image
from tiny_classifier import classifier, images
from torch import nn

import alsh

pytestmark = pytest.mark.filterwarnings("ignore:.*not optimized as a whole", "ignore:.*too few")


class TakesTheDict(nn.Sequential):
    def forward(self, x):
        return super().forward(x["image"])


@pytest.mark.parametrize("key", ["image", "pixel_values", "img", "input", "scan"])
def test_batches_may_be_dicts_with_labels(key):
    model, x = classifier(), images(12)
    batches = [{"label": torch.zeros(6), key: part, "path": ["a"] * 6} for part in x.split(6)]
    assert alsh.accelerate(model, batches, 1, progress=False).report.images == 12
    ours, theirs = (alsh.convert(model, "fixed", calibration=b) for b in (batches, x.split(6)))
    assert torch.equal(ours(x), theirs(x))


def test_a_model_that_takes_the_dict_still_gets_it():
    model, x = TakesTheDict(*classifier()), images(12)
    ours = alsh.convert(model, "fixed", calibration=[{"image": x, "label": torch.zeros(12)}])
    assert torch.equal(
        ours({"image": x}), alsh.convert(nn.Sequential(*model), "fixed", calibration=x)(x)
    )


def tiny_resnet():
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[16], depths=[1], num_labels=5
    )
    return transformers.ResNetForImageClassification(config).eval()


def test_a_transformers_classifier_is_accelerated_saved_and_stands_in(tmp_path):
    model, x = tiny_resnet(), torch.randn(12, 3, 32, 32)
    batches = [{"pixel_values": x, "labels": torch.zeros(12, dtype=torch.long)}]
    fast = alsh.accelerate(model, batches, 1, progress=False)
    alsh.save(fast, tmp_path / "fast.pt")
    with torch.device("meta"):
        blank = tiny_resnet()
    for made in (fast, alsh.load(tmp_path / "fast.pt", blank)):
        assert_near(made(pixel_values=x).logits, model(x).logits, 1e-4)
        assert made.config.id2label == model.config.id2label
        assert (made.device, made.dtype) == (model.device, model.dtype)
    assert fast.report.compared == "the largest of 5 class scores"
    assert fast.form is not None  # one graph, which builds the output's own class
    assert type(pickle.loads(pickle.dumps(fast))(x)) is type(model(x))


def test_plain_attributes_carry_over_and_weights_and_code_do_not():
    model = classifier().double()
    model.pretrained_cfg, model.layers, model.act = {"mean": (0.5,)}, [model[0]], lambda x: x
    fast = pickle.loads(pickle.dumps(alsh.optimize(model, images(1).double())))
    assert fast.pretrained_cfg == {"mean": (0.5,)} and fast.dtype == torch.float64
    assert not hasattr(fast, "layers") and not hasattr(fast, "act")


@pytest.fixture
def photos(tmp_path):
    (tmp_path / "photos").mkdir()
    for i, noise in enumerate(torch.randint(256, (3, 40, 50, 3), dtype=torch.uint8)):
        Image.fromarray(noise.numpy()).save(tmp_path / f"photos/{i}.png")
    return tmp_path / "photos"


@pytest.mark.slow
def test_the_command_takes_a_timm_name_with_its_own_preprocessing(photos, tmp_path, alsh_command):
    timm = pytest.importorskip("timm")
    model, out = timm.create_model("test_resnet", num_classes=3).eval(), tmp_path / "fast.pt"
    torch.save(model.state_dict(), tmp_path / "weights.pt")
    words = ["timm/test_resnet.r160_in1k", photos, "--weights", tmp_path / "weights.pt"]
    status, text, err = alsh_command("accelerate", *words, "--out", out)
    assert status == 0 and f"alsh.load({str(out)!r})" in text, err
    fast, x = alsh.load(out, model), torch.randn(2, 3, 160, 160)
    assert_near(fast(x), model(x), 1e-4)
    assert fast.labelling.preprocessing.size == (160, 160)
    for flags, cause in (
        (["--class-agreement", "0.9", "1=0.9"], "one SHARE for every class, or NAME=SHARE"),
        (["--class-agreement", "3=0.9"], "from 0 to 2, not 3"),
        (["--class-agreement", "0.9", "--tolerance", "1"], "have no --class-agreement"),
        (["--max-mb", "0.001"], "no model was found within max_bytes=1,000"),
    ):
        status, _, err = alsh_command("accelerate", *words, "--out", out, *flags)
        assert status == 2 and cause in err, err
    assert (
        "timm has no model"
        in alsh_command("accelerate", "timm/hf-hub:a/b", photos, "--out", out)[2]
    )


def test_the_command_takes_a_hub_model_and_runs_none_of_its_code(photos, tmp_path, alsh_command):
    model, folder, out = tiny_resnet(), tmp_path / "model", tmp_path / "fast.pt"
    model.save_pretrained(folder)
    processor = {"image_processor_type": "ConvNextImageProcessor", "size": {"shortest_edge": 36}}
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    status, _, err = alsh_command("accelerate", folder, photos, "--out", out)
    assert status == 0, err
    classes, preprocessing = alsh.load(out, model).labelling
    assert classes == list(model.config.id2label.values()) and preprocessing.size == (36, 36)
    model.resnet.save_pretrained(folder)  # the backbone alone
    status, _, err = alsh_command("accelerate", folder, photos, "--out", tmp_path / "headless")
    assert status == 2 and "no weights for classifier.1.bias, classifier.1.weight" in err
    assert not (tmp_path / "headless").exists()
    own = {"AutoConfig": "own.Config", "AutoModelForImageClassification": "own.Model"}
    (folder / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": own}))
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    status, _, err = alsh_command("accelerate", folder, photos, "--out", out)
    assert status == 2 and "without running its code" in err and not (tmp_path / "ran").exists()
