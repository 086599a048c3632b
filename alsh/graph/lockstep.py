"""Runs many batches through a model side by side, so that each layer is fitted once, in order.

Running the model again for every layer would cost time in the square of its depth. Each batch has
a thread only to keep its place: one runs at a time.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from alsh.graph.calls import Call


class _Abandoned(BaseException):
    """Unwinds a forward pass that is no longer needed, past any `except Exception` in it."""


class _Pass(threading.Thread):
    def __init__(self, model: nn.Module, batch: Call) -> None:
        super().__init__(daemon=True)
        self.model, self.batch = model, batch
        self.may_run, self.has_stopped = threading.Semaphore(0), threading.Semaphore(0)
        self.waits_at: tuple[nn.Module, Tensor] | None = None
        self.error: BaseException | None = None
        self.is_abandoned = False

    def run(self) -> None:
        try:
            with torch.no_grad():
                self.batch.clone().on(self.model)
        except _Abandoned:
            pass
        except BaseException as error:
            self.error = error
        finally:
            self.has_stopped.release()

    def wait_at(self, layer: nn.Module, x: Tensor) -> None:
        self.waits_at = layer, x
        self.has_stopped.release()
        if not self.is_abandoned:
            self.may_run.acquire()
        self.waits_at = None
        if self.is_abandoned:
            raise _Abandoned

    def advance(self) -> None:
        self.start() if self.ident is None else self.may_run.release()
        self.has_stopped.acquire()
        if self.error is not None:
            raise self.error

    def abandon(self) -> None:
        self.is_abandoned = True
        self.may_run.release()
        if self.ident is not None:
            self.join()


def in_lockstep(
    model: nn.Module,
    batches: list[Call],
    layers: list[nn.Module],
    visit: Callable[[Any, dict[int, Tensor]], None],
) -> None:
    """Before each of `layers` first runs, `visit` gets it and its inputs, by the batch's number."""
    pending, passes = list(layers), [_Pass(model, batch) for batch in batches]

    def hold(layer: nn.Module, args: Any, kwargs: Any) -> None:
        thread = threading.current_thread()
        if layer in pending and isinstance(thread, _Pass):
            x = args[0] if args else next(iter(kwargs.values()))
            thread.wait_at(layer, x)

    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(hold, with_kwargs=True))
        for each in passes:
            stack.callback(each.abandon)
        moving = passes
        while pending:
            for each in moving:
                each.advance()
            waiting = {i: each.waits_at for i, each in enumerate(passes) if each.waits_at}
            if not waiting:
                return
            layer = min((at for at, _ in waiting.values()), key=pending.index)
            inputs = {i: x for i, (at, x) in waiting.items() if at is layer}
            visit(layer, inputs)
            pending.remove(layer)
            moving = [passes[i] for i in inputs]
            del waiting, inputs  # or two layers' activations would be held at once
