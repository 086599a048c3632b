"""`load`, and the model that it gives."""

from functools import partial
from typing import Any

import numpy as np

from alsh._base import forms
from alsh._base.checks import check_int
from alsh.runtime import container
from alsh.runtime.ops import Floats
from alsh.runtime.preprocessing import Preprocessing
from alsh.runtime.program import Program
from alsh.runtime.schedule import Threads
from alsh.runtime.stored import MAX_MEMORY, Stored, first_output


def load(source: container.Source, threads: int = 1, *, max_memory: int = MAX_MEMORY) -> "Model":
    """Opens a file from `alsh.save`, if the whole model is native.

    A path is mapped, so processes share the weights. A binary stream is read into memory. Each
    calling thread gets `threads` threads, itself included. An image whose values would take more
    than `max_memory` bytes is refused.
    """
    check_int("threads", threads, 1, 4096)
    check_int("max_memory", max_memory, 1)
    if forms.native is None:
        raise RuntimeError(f"alsh.runtime cannot run, because {forms.MISSING}")
    forms.form()  # refuses a bad ALSH_NATIVE_FORM, which is not the file's fault
    name = container.name_of(source)
    facts, arrays = container.read(container.content_of(source, mapped=True), name)
    stored = Stored.read(facts, arrays, name, max_memory)
    if stored.wiring is None:
        raise ValueError(
            f"{name} needs PyTorch and the model's class, because {stored.not_whole}. Open it with "
            "alsh.load(path, model)."
        )
    return Model(stored, int(threads), facts.get("report"))


class Model:
    """Takes and gives what the saved model did, as NumPy arrays. Any thread may call it."""

    def __init__(self, stored: Stored, threads: int, report: dict[str, Any] | None) -> None:
        assert stored.wiring is not None
        self.classes: list[str] | None = stored.classes
        self.preprocessing: Preprocessing | None = stored.preprocessing
        self.inputs = dict(stored.wiring.inputs)  # by name, their shapes in the example
        self.report = report  # of `accelerate`, as plain values
        self._wiring, self._programs = stored.wiring, stored.programs
        self._threads = Threads(threads, own=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) != len(self.inputs):
            args = self._wiring.signature.bind(*args, **kwargs).args
        runs = [partial(self._run, program) for program in self._programs]
        return _in_order(self._wiring.run(runs, list(map(_floats, args, self.inputs.values()))))

    def _run(self, program: Program, *inputs: Floats) -> list[Floats]:
        return program.run(inputs, self._threads)

    def preprocess(self, frame: Any) -> Floats:
        """A batch of one, from uint8 of shape (H, W, C) in the order red, green, blue."""
        if self.preprocessing is None:
            raise ValueError(
                "this model was saved without its preprocessing; pass preprocessing= to alsh.save, "
                "or call the model on a batch of floats"
            )
        return self.preprocessing(frame)[None]

    def probabilities(self, frame: Any) -> Floats:
        """The softmax of the model's scores for one frame."""
        scores = first_output(self(self.preprocess(frame)))
        if scores is None or scores.size != scores.shape[1]:
            raise ValueError("this model does not give one score for each class")
        if not np.isfinite(scores.max()):
            raise ValueError("the model's scores for this frame are not finite")
        shares = np.exp(scores.ravel() - scores.max())
        return shares / shares.sum()

    def classify(self, frame: Any, top: int = 1) -> list[str]:
        """The names of the frame's `top` likeliest classes, the likeliest first.

        A model that was saved without names gives the classes' numbers, as text.
        """
        check_int("top", top, 1)
        best = np.argsort(-self.probabilities(frame), kind="stable")[:top].tolist()
        return [self.classes[place] if self.classes else str(place) for place in best]


def _floats(given: Any, example: tuple[int, ...]) -> Floats:
    x = np.asarray(given)
    if x.dtype != np.float32 or x.ndim != len(example):
        shape = f"(N, {example[1]}{', H, W' * (len(example) == 4)})"
        hint = ". For a frame, use classify or preprocess" * (x.dtype == np.uint8)
        raise ValueError(f"this model takes float32 {shape}, not {x.dtype} {x.shape}{hint}")
    return x if x.flags.aligned else x.copy()


def _in_order(result: Any) -> Any:
    """Programs work channels-last, which callers do not expect."""
    if isinstance(result, dict):
        return type(result)({key: _in_order(item) for key, item in result.items()})
    if isinstance(result, (list, tuple)):
        return type(result)(map(_in_order, result))
    return None if result is None else np.ascontiguousarray(result)
