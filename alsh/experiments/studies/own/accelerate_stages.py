"""The stages of the `accelerate` study that need no idle machine. Each is stored, and done once."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

import alsh
from alsh._base import extension
from alsh.experiments.benchmark.peers import Peers, Runner, number_type
from alsh.experiments.benchmark.timing import timed_once
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.storage import fingerprint, read_tensors, remembered, write_tensors
from alsh.experiments.studies.own import lossy
from alsh.experiments.studies.own.accelerate_record import Counts, Settings
from alsh.experiments.studies.own.pretrained_tasks import load_pretrained
from alsh.runtime.integer_forms import integer_form

Scorers = Mapping[str, nn.Module | Runner]


class Stages:
    """One network's int8 peers, lossy forms and test outputs, for one set of instructions."""

    def __init__(self, setup: StudySetup, name: str, settings: Settings) -> None:
        self.name, self.settings, self.seed = name, settings, setup.cfg.seed
        sizes = (settings["calibration_images"], settings["test_images"], settings["head_images"])
        self.network = load_pretrained(setup, name, *sizes)
        key = [self.network.identity, *sizes, settings["int8_images"], self.seed, alsh.__version__]
        key += [extension.form(), integer_form()]
        self.folder = Path(setup.cfg.paths.runs) / "studies" / f"accelerate-{fingerprint(key)}"
        self.sample = self.network.calibration(0, settings["int8_images"])[0]
        self.peers = Peers(self.network.model, self.sample, self.folder / "peers")

    @cached_property
    def runners(self) -> dict[str, Runner]:
        """Each peer, for batch 1 on one thread."""
        return {peer: self.peers.build(peer, self.sample[:1], 1) for peer in self.settings["peers"]}

    @cached_property
    def made(self) -> dict[str, Any]:
        """The forms' kinds, settings and files, and the seconds that the first one took."""
        shaping = ("agreements", "float_agreements", "controls", "forced_keep", "arithmetic")
        return remembered(self.folder, [self.settings.get(key) for key in shaping], self._make)

    @cached_property
    def forms(self) -> list[lossy.Form]:
        """Opened from their files. The first is `accelerate` at the first agreement."""
        files = {file: self.opened(file) for _, _, file in self.made["forms"]}
        return [
            lossy.Form(kind, setting, files[file]) for kind, setting, file in self.made["forms"]
        ]

    def opened(self, file: str) -> Any:
        """One form's model."""
        return alsh.load(self.folder / file, self.network.model)

    def _make(self) -> dict[str, Any]:
        settings, count = self.settings, self.settings["calibration_images"]
        images = [self.network.calibration(i, min(16, count - i))[0] for i in range(0, count, 16)]
        first, *others = settings["agreements"]

        def call() -> tuple[lossy.LossyForms, lossy.Form]:
            maker = lossy.LossyForms(self.network.model, iter(images), self.seed)
            return maker, maker.with_integers(first)

        (maker, form), seconds = timed_once(call)
        even = settings["arithmetic"]
        is_controlled = self.name in (*settings["controls"], *even["networks"])
        forms = [form, *map(maker.with_integers, others * is_controlled)]
        forms += maker.accelerated(settings["float_agreements"] * is_controlled)
        if self.name in even["networks"]:
            mildest = next(form for form in forms if form.kind == lossy.FIXED)
            forms.append(maker.forced(mildest, settings["forced_keep"]))
            forms += maker.even(even["fixed"], even["hashed"])
        self.folder.mkdir(parents=True, exist_ok=True)
        files = [lossy.saved(form.fast, self.folder) for form in forms]
        listed = [[form.kind, form.setting, file] for form, file in zip(forms, files, strict=True)]
        return {"forms": listed, "seconds": seconds}

    def peer_outputs(self) -> dict[str, Tensor]:
        """Of the peers that round. The others give the exact model's."""
        return self.outputs({p: run for p, run in self.runners.items() if number_type(p) != "fp32"})

    def form_outputs(self) -> list[Tensor]:
        """In the order of `forms`."""
        files = [file for _, _, file in self.made["forms"]]
        found = self.outputs(
            {file: form.fast for file, form in zip(files, self.forms, strict=True)}
        )
        return [found[file] for file in files]

    def outputs(self, scorers: Scorers) -> dict[str, Tensor]:
        """On the test images. A name must change whenever its model does."""
        paths = {name: self.folder / f"outputs-{fingerprint(name)}.pt" for name in scorers}
        missing: dict[str, list[Tensor]] = {n: [] for n, path in paths.items() if not path.exists()}
        if missing:
            count, labels = self.settings["test_images"], []
            batches = self.network.test_batches(count)
            for x, y in tqdm(batches, "scoring", math.ceil(count / 16), disable=None):
                labels.append(y)
                for name, found in missing.items():
                    found.append(_scores(scorers[name], x))
            write_tensors(self.folder / "labels.pt", {"labels": torch.cat(labels)})
            for name, found in missing.items():
                write_tensors(paths[name], {"outputs": torch.cat(found)})
        return {name: read_tensors(path)["outputs"] for name, path in paths.items()}

    def counts(self, outputs: Tensor, exact: Tensor) -> Counts:
        """Of the test images."""
        truth = read_tensors(self.folder / "labels.pt")["labels"]
        got, wanted = outputs.log_softmax(1), exact.log_softmax(1)
        right, was_right = got.argmax(1) == truth, wanted.argmax(1) == truth
        return {
            "right": int(right.sum()),
            "spoilt": int((was_right & ~right).sum()),
            "mended": int((right & ~was_right).sum()),
            "agreeing": int((got.argmax(1) == wanted.argmax(1)).sum()),
            "divergence": round(float((wanted.exp() * (wanted - got)).sum(1).mean()), 5),
        }


def _scores(scorer: nn.Module | Runner, x: Tensor) -> Tensor:
    if isinstance(scorer, nn.Module):
        return scorer(x)
    return torch.cat([torch.tensor(scorer((one.contiguous(), one))) for one in x.split(1)])
