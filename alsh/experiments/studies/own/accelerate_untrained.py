"""Networks with random weights, in integers throughout. They show speed, and nothing of accuracy."""

from pathlib import Path

import torch
from torch import Tensor

import alsh
from alsh._base import extension
from alsh.experiments.benchmark.peers import Peers, Runner, number_type
from alsh.experiments.benchmark.real_networks import Photos, load_network
from alsh.experiments.benchmark.timing import repeated
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.storage import fingerprint, remembered
from alsh.experiments.studies.own import lossy
from alsh.experiments.studies.own.accelerate_record import LEAD_IN, OURS, Settings, Untrained
from alsh.experiments.studies.own.layer_rates import measure_layers
from alsh.runtime.integer_forms import integer_form
from alsh.runtime.watching import unwatched


def untrained_runners(
    setup: StudySetup, name: str, settings: Settings
) -> tuple[dict[str, Runner], torch.nn.Module, torch.nn.Module]:
    """Ours and the int8 peers, calibrated on the same photos; the original; and ours as a model."""
    root, count = setup.cfg.studies.imagenet.root, settings["int8_images"]
    sample = Photos.under(root).take(0, count)
    model = load_network(
        name, {"path": None, "note": None, "original_strides": False}, sample[:16]
    ).timed
    key = [name, root, count, alsh.__version__, extension.form(), integer_form()]
    folder = Path(setup.cfg.paths.runs) / "studies" / f"accelerate-{fingerprint(key)}"
    peers = Peers(model, sample, folder / "peers")
    rivals = [peer for peer in settings["peers"] if number_type(peer) == "int8"]
    runners = {peer: peers.build(peer, sample[:1], 1) for peer in rivals}
    folder.mkdir(parents=True, exist_ok=True)
    file = remembered(folder, "rounded", lambda: lossy.saved(lossy.rounded(model, sample), folder))
    fast = alsh.load(folder / file, model)
    return runners | {OURS: lambda x: fast(x[1])}, model, fast


def measure_untrained(setup: StudySetup, name: str, settings: Settings) -> Untrained:
    runners, model, fast = untrained_runners(setup, name, settings)
    photos = Photos.under(setup.cfg.studies.imagenet.root)
    x = photos.take(settings["int8_images"], settings["rounds"] + 1)
    inputs, wanted = [(one.contiguous(), one) for one in x.split(1)], model(x)

    def error(run: Runner) -> float:
        got: Tensor = torch.cat([torch.as_tensor(run(one)).clone() for one in inputs])
        return float(f"{(got - wanted).norm() / wanted.norm():.3g}")

    with unwatched():
        errors = {peer: error(run) for peer, run in runners.items()}
    return {
        "network": name,
        "errors": errors,
        "seconds": repeated(runners, inputs, settings["repeats"], LEAD_IN),
        "layers": measure_layers(fast, list(x.split(1))),
    }
