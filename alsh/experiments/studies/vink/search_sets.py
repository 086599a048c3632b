"""Real vectors to search among: thumbnails, crops of images, and embedded tokens and clauses."""

import hashlib
import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.storage import read_tensors, write_tensors
from alsh.experiments.studies.common.small_models import as_tensors
from alsh.experiments.studies.vink.texts import read_text
from alsh.graph.checking import first_line

THUMBNAILS = "thumbnails"


class Crops(TypedDict):
    side: int
    counts: list[int]


class Sentences(TypedDict):
    model: str
    texts: list[str]
    count: int


class Tokens(TypedDict):
    model: str | None


def vector_sets(setup: StudySetup, settings: Any) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each set's name, its unit vectors, and queries that are not among them."""
    (train, _), (test, _) = as_tensors(setup.images(settings["dataset"], 32))
    generator, count = torch.Generator().manual_seed(setup.cfg.seed), settings["queries"]
    order = torch.randperm(len(train), generator=generator)
    stored, queries = _centred(
        *(_shrunk(x, settings["side"]) for x in (train[order], test[:count]))
    )
    for size in (len(stored) // 10, len(stored)):
        yield THUMBNAILS, stored[:size], queries
    if settings["sentences"]["count"]:
        if (embedded := _sentences(setup, settings["sentences"], count)) is not None:
            yield "sentences", embedded[count:], embedded[:count]
    if name := settings["tokens"]["model"]:
        if (tokens := _tokens(name)) is not None:
            order = torch.randperm(
                len(tokens), generator=torch.Generator().manual_seed(setup.cfg.seed)
            )
            yield "tokens", *_centred(tokens[order[count:]], tokens[order[:count]])
    for size in settings["crops"]["counts"]:
        wanted = ((train, size), (test, count))
        yield (
            "crops",
            *_centred(*(_crops(x, n, settings["crops"]["side"], generator) for x, n in wanted)),
        )


def _shrunk(images: Tensor, side: int) -> Tensor:
    return F.adaptive_avg_pool2d(images, side).flatten(1)


def _centred(stored: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    mean = stored.mean(0)
    return F.normalize(stored - mean).contiguous(), F.normalize(queries - mean).contiguous()


def _crops(images: Tensor, count: int, side: int, generator: torch.Generator) -> Tensor:
    half = images.shape[-1] // 2
    corners = torch.randperm((half + 1) ** 2, generator=generator)[: -(-count // len(images))]
    places = (divmod(int(corner), half + 1) for corner in corners)
    parts = [_shrunk(images[:count, :, y : y + half, x : x + half], side) for y, x in places]
    return torch.cat(parts)[:count]


def _tokens(model: str) -> Tensor | None:
    """A language model's input embeddings."""
    try:
        from transformers import AutoModel

        loaded = AutoModel.from_pretrained(model, trust_remote_code=False)
    except (ImportError, OSError) as error:
        print(f"Not run: tokens. They need transformers and {model}: {first_line(error)}")
        return None
    return loaded.get_input_embeddings().weight.detach().float()


@torch.no_grad()
def _sentences(setup: StudySetup, settings: Sentences, queries: int) -> Tensor | None:
    if not find_spec("transformers") or not all(map(setup.data_file, settings["texts"])):
        print(f"Not run: sentences. They need transformers, and {' and '.join(settings['texts'])}.")
        return None
    from transformers import AutoModel, AutoTokenizer

    text = ". ".join(read_text(setup, name) for name in settings["texts"])
    parts = (part.strip() for part in re.split(r"[^\w '-]", text.lower()))
    clauses = sorted(
        {part for part in parts if part.count(" ")}, key=lambda part: (len(part), part)
    )
    order = torch.randperm(len(clauses), generator=torch.Generator().manual_seed(setup.cfg.seed))
    if len(chosen := order[: settings["count"] + queries]) < 2 * queries:
        raise UserError(f"the texts have {len(clauses)} clauses, too few for {queries} queries")
    by_length = [clauses[i] for i in sorted(chosen)]
    digest = hashlib.sha256("\n".join([settings["model"], *by_length]).encode()).hexdigest()[:12]
    path = Path(setup.cfg.paths.runs) / "studies" / f"sentences-{digest}.pt"
    if not path.exists():
        model = AutoModel.from_pretrained(settings["model"], trust_remote_code=False).eval()
        tokenizer = AutoTokenizer.from_pretrained(settings["model"], trust_remote_code=False)
        sums = []
        for first in range(0, len(by_length), 64):
            batch = tokenizer(
                by_length[first : first + 64], padding=True, truncation=True, return_tensors="pt"
            )
            sums.append(
                (model(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)
            )
        write_tensors(path, {"vectors": F.normalize(torch.cat(sums))})
    return read_tensors(path)["vectors"][chosen.argsort().argsort()]
