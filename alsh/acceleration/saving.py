"""`save` and `load`: a fast model in one file that holds no code and no user's image."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from alsh._base.ambient import CPU, preparing
from alsh._base.checks import check_int
from alsh._base.files import replacing
from alsh._base.threads import one_thread
from alsh.acceleration import old_files, saved_outputs, saved_programs
from alsh.acceleration.architecture import blank_copy
from alsh.acceleration.probes import dtype_named
from alsh.acceleration.report import Report
from alsh.acceleration.restoring import Facts, Tensors, current_form
from alsh.acceleration.transforms import preprocessing_of
from alsh.graph.checking import first_line
from alsh.graph.copying import unwrapped
from alsh.inference.optimize import Blueprint
from alsh.inference.optimized import Labelling, Optimized
from alsh.inference.static.roundings import Rounding
from alsh.runtime import container
from alsh.runtime.container import Arrays, Source
from alsh.runtime.stored import MAX_MEMORY, Stored, consistent

_TORCH = "torch."  # starts the names of the arrays that only PyTorch reads
_IN_NUMPY = (
    *(torch.float16, torch.float32, torch.float64, torch.bool, torch.uint8),
    *(torch.int8, torch.int16, torch.int32, torch.int64),
)


@dataclass(frozen=True)
class Origin:
    """What a model that 0.3.0 accelerated and pickled holds, to be saved from."""

    model: nn.Module
    changed: list[str]
    input_shape: tuple[int, ...]
    roundings: dict[str, Rounding] | None = None


def save(
    fast: nn.Module,
    path: Source,
    *,
    classes: Sequence[str] | None = None,
    preprocessing: Any = None,
) -> None:
    """Writes what `optimize`, `accelerate`, `hash_outputs` or `load` returned, to a path or a stream.

    `classes` names the outputs. `preprocessing` is a transform of torchvision, timm or transformers,
    or a dict of the settings of `alsh.runtime.Preprocessing`. A loaded model keeps its own.

    A warning says why, if the file will need the model's class. An earlier file survives a failure.
    """
    if not isinstance(path, (str, PathLike)) and not hasattr(path, "write"):
        raise TypeError(f"expected a path or a binary stream, not {type(path).__name__}")
    labelling = fast.labelling if isinstance(fast, Optimized) else Labelling()
    if classes is not None:
        labelling = labelling._replace(classes=_names(classes))
    if preprocessing is not None:
        labelling = labelling._replace(preprocessing=preprocessing_of(preprocessing))
    stored, facts, tensors = _described(fast)
    stored = replace(stored, **labelling._asdict())
    stored.check()
    arrays: Arrays = {}
    facts = stored.facts(arrays) | facts | {"torch_types": _as_arrays(tensors, arrays)}
    with ExitStack() as stack:
        is_path = isinstance(path, (str, PathLike))
        file: Any = stack.enter_context(replacing(Path(path))) if is_path else path  # type: ignore[arg-type]
        container.write(file, facts, arrays)
    if isinstance(fast, Optimized) and stored.not_whole:
        warnings.warn(
            f"alsh.runtime cannot run this file, and alsh.load will need the model's class, because "
            f"{stored.not_whole}",
            stacklevel=2,
        )


def _names(classes: Sequence[str]) -> list[str]:
    is_list = hasattr(classes, "__len__") and not isinstance(classes, (str, dict, set))
    if not is_list or not all(isinstance(name, str) for name in classes):
        raise TypeError(
            f"classes must be a list of names, in the outputs' order, not {classes!r:.40}"
        )
    return list(map(str, classes))


def _described(fast: nn.Module) -> tuple[Stored, Facts, Tensors]:
    if isinstance(fast, Optimized):
        report = fast.report and asdict(fast.report)
        if fast.skeleton is None:
            fast = _built_again(fast)
        assert fast.skeleton is not None
        with preparing(CPU):
            stored, facts, tensors = saved_programs.describe(fast, fast.skeleton)
        return stored, facts | {"report": report}, tensors
    if saved_outputs.is_hashed(fast := unwrapped(fast)):
        return Stored(not_whole="it is a model from hash_outputs"), *saved_outputs.describe(fast)
    raise TypeError(
        "save takes a model from alsh.optimize, alsh.accelerate, alsh.hash_outputs or "
        "alsh.load. For any other, save its state dict."
    )


def _built_again(fast: Optimized) -> Optimized:
    if (origin := fast.origin) is None:
        raise ValueError(
            "an earlier release pickled this model with only its packed weights; optimize the "
            "original again, and save that"
        )
    blueprint = Blueprint(origin.model, torch.zeros(origin.input_shape, dtype=torch.float32))
    return blueprint.build(origin.roundings).reported(fast.report, fast.description)


def load(path: Source, model: nn.Module | None = None, *, max_memory: int = MAX_MEMORY) -> Any:
    """Reads a path or a binary stream. `model` is needed only if some of it stayed in PyTorch.

    `model` gives the architecture, and is not changed. It may be on `meta`, compiled or wrapped.
    With it, the result also has its attributes and its type of output, and answers other calls.

    With the instruction set that saved it, the outputs repeat bit for bit. With another, the
    float kernels are chosen again, and the integer layers stay. The report stays that of the first
    machine. Loading uses one thread, so that it starts no pool. `max_memory` is the most bytes that
    the file's programs may need for one image.
    """
    check_int("max_memory", max_memory, 1)
    current_form()  # refuses a bad ALSH_NATIVE_FORM, which is not the file's fault
    name, content = container.name_of(path), container.content_of(path, mapped=False)
    with one_thread(), preparing(CPU):
        if is_old := content[: len(container.ZIP)].tobytes() == container.ZIP:
            facts, tensors = old_files.read(content.tobytes(), name)
            stored = old_files.NO_PROGRAMS
        else:
            facts, arrays = container.read(content, name)
            stored = Stored.read(facts, arrays, name, max_memory)
            with consistent(name):
                tensors = _as_tensors(arrays, facts["torch_types"])
        if model is None:
            if stored.wiring is None:
                raise ValueError(
                    f"{name} needs the model's class, as in alsh.load(path, model), because "
                    f"{stored.not_whole}"
                )
            with consistent(name):
                fast = saved_programs.without_class(stored, facts, tensors)
        elif "hashed_outputs" in facts:
            with _made_from(name, unwrapped(model)):
                return saved_outputs.rebuild(model, facts, tensors)
        else:
            with _made_from(name, blank := blank_copy(model)):
                if is_old:
                    fast = old_files.rebuilt(blank, facts, tensors)
                else:
                    fast = saved_programs.into_class(blank, stored, facts, tensors)
    with consistent(name):
        if report := facts["report"]:
            report = Report.from_plain(report)
    return fast.reported(report, labelling=Labelling(stored.classes, stored.preprocessing))


@contextmanager
def _made_from(name: str, model: nn.Module) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} was not made from this {type(model).__name__}: {first_line(error)}"
        ) from error
    except Exception:
        with consistent(name):
            raise


def _as_arrays(tensors: Tensors, arrays: Arrays) -> dict[str, str]:
    """Adds to `arrays`. A type that NumPy lacks, such as bfloat16, becomes bytes, and is returned."""
    types = {}
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu()
        if tensor.dtype not in _IN_NUMPY:
            types[name] = str(tensor.dtype).removeprefix("torch.")
            tensor = tensor.unsqueeze(-1).contiguous().view(torch.uint8)
        arrays[_TORCH + name] = tensor.numpy()
    return types


def _as_tensors(arrays: Arrays, types: dict[str, str]) -> Tensors:
    own = {k.removeprefix(_TORCH): x for k, x in arrays.items() if k.startswith(_TORCH)}
    tensors = {name: torch.from_numpy(array) for name, array in own.items()}
    return tensors | {k: tensors[k].view(dtype_named(own)).squeeze(-1) for k, own in types.items()}
