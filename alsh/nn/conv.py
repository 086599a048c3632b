"""The ALSH convolution."""

import copy
from typing import Any, cast

import torch
from torch import Tensor, nn

from alsh._base.ambient import CPU, undisturbed
from alsh._base.checks import check_int
from alsh._base.versioning import stamp_version
from alsh.graph.copying import copy_model, has_computed_weights
from alsh.graph.exporting import is_exporting, leave_graph
from alsh.graph.known import own_layer
from alsh.graph.tracing import has_own_methods
from alsh.nn.compact import Compact, as_mask, fill_channels
from alsh.nn.geometry import convolve, output_size, repair_attributes
from alsh.nn.selectors import Patch, Selector, make_selector


@own_layer
class ALSHConv2d(nn.Conv2d):
    """A Conv2d that runs only the filters that its selector picks; the other channels are zero.

    Takes nn.Conv2d's arguments, then a selector by name or as an object, and the named selector's
    settings. Inactive filters get a gradient of zero. Momentum and weight decay still move them,
    as in the thesis. Call `update_tables` after the weights change.
    """

    caches = ("_active_mask",)
    used: Tensor  # filters that ran in training since the tables were last updated

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, int],
        stride: int | tuple[int, int] = 1,
        padding: str | int | tuple[int, int] = 0,
        dilation: int | tuple[int, int] = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: Any = "zeros",
        device: Any = None,
        dtype: torch.dtype | None = None,
        *,
        selector: str | Selector = "thesis",
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        if groups != 1:
            raise ValueError(f"groups must be 1, not {groups}; keep a grouped convolution dense")
        super().__init__(
            in_channels,
            out_channels,
            kernel_size,
            stride,
            padding,
            dilation,
            groups,
            bias,
            padding_mode,
            device,
            dtype,
        )
        self._attach(make_selector(selector, **settings), seed)

    @classmethod
    def from_conv(
        cls,
        conv: nn.Conv2d,
        selector: str | Selector = "thesis",
        *,
        seed: int | None = None,
        **settings: Any,
    ) -> "ALSHConv2d":
        """A layer with a copy of `conv`'s weight and bias."""
        reason = why_unsupported(conv)
        if reason:
            raise ValueError(f"cannot convert this layer: {reason}")
        return cls._adopt(copy_model(conv), make_selector(selector, **settings), seed)

    @classmethod
    def _adopt(cls, conv: nn.Conv2d, selector: Selector, seed: int | None) -> "ALSHConv2d":
        # Changing the class in place keeps parameters, hooks and every reference to the module,
        # so optimisers, tied weights and a module used twice all carry on.
        repair_attributes(conv)
        conv.__class__ = cls
        layer = cast("ALSHConv2d", conv)
        layer._attach(selector, seed)
        return layer

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_hashed_shape" not in state:  # pickled whole by an earlier release
            self._hashed_shape = self.weight.shape

    def _attach(self, selector: Selector, seed: int | None) -> None:
        seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
        check_int("seed", seed, 0)
        if not hasattr(self, "selector"):
            stamp_version(self)
        self.selector = copy.deepcopy(selector).train(self.training)
        with undisturbed(CPU):
            self.selector.attach(self, seed)
        self.selector.to(self.weight.device, self.weight.dtype)
        self.register_buffer("used", self.weight.new_zeros(self.out_channels, dtype=torch.bool))
        self._active_mask: Tensor | None = None
        self._hashed_shape = self.weight.shape
        self.update_tables()

    @property
    def active_mask(self) -> Tensor | None:
        """Bool (N, out_channels) from the last call; N is 1 for unbatched input."""
        return self._active_mask

    @torch.no_grad()
    def update_tables(self, used_only: bool = False) -> None:
        """Rehash all filters, or only those that ran in training since the last update."""
        if self.weight.is_meta:
            return
        self._check_unsliced()
        with torch.autocast(self.weight.device.type, enabled=False):
            self.selector.update(self, self.used if used_only else None)
        self.used.zero_()

    def _check_unsliced(self) -> None:
        if self.weight.shape != self._hashed_shape:
            raise ValueError(
                f"this layer was converted with a weight of shape {tuple(self._hashed_shape)}, "
                f"which is now {tuple(self.weight.shape)}; edit layers before alsh.convert"
            )

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if hasattr(self, "selector"):
            self.update_tables()

    def select(self, x: Compact) -> Tensor:
        """The active filters' indices, (1, k) or (N, k)."""
        self._check_unsliced()
        if len(x.data) == 0:
            return self.used.new_zeros(1, 0, dtype=torch.long)
        if x.data.shape[1] == 0 or (x.per_image and not self.selector.per_image):
            x = Compact.full(x.expand())
        # Lower precision would flip hashes, and with them whole filters.
        with torch.no_grad(), torch.autocast(x.data.device.type, enabled=False):
            return self.selector(self, x)

    def forward(self, input: Tensor) -> Tensor:
        """Algorithm 4. Autograd through the gathered filters gives Algorithm 5."""
        if input.dim() == 3:
            return self.forward(input[None])[0]
        if is_exporting() and not self.selector.chooses_by_input:
            return self._with_fixed_filters(input)
        leave_graph(
            "ALSHConv2d chooses its filters",
            "Convert with the 'fixed' or 'l1' selector to export, or run it with alsh.optimize.",
        )
        check_input(self, input)
        return self.forward_compact(Compact.full(input)).expand()

    def _with_fixed_filters(self, x: Tensor) -> Tensor:
        """In operators that every exporter knows, and with no shape that depends on a value."""
        scores, count = self.selector.fixed_scores(self)
        number = torch.arange(self.out_channels, device=scores.device)
        ties = (scores[:, None] == scores) & (number < number[:, None])
        places = ((scores > scores[:, None]) | ties).long().sum(1)
        running = (-places).topk(count).indices
        bias = None if self.bias is None else self.bias.index_select(0, running)
        out = convolve(self, x, self.weight.index_select(0, running), bias)
        return fill_channels(out, places.clamp(max=count))

    def __prepare_scriptable__(self) -> nn.Module:
        raise RuntimeError(
            "ALSHConv2d cannot be scripted; with fixed filters, use torch.export or torch.jit.trace"
        )

    def running_filters(self, x: Compact) -> tuple[Tensor, Tensor | None]:
        """The filters that some image of the batch uses, and a mask unless every image uses all."""
        active = self.select(x)
        mask = as_mask(active, self.out_channels)
        self._active_mask = mask.expand(len(x.data), -1)
        wanted = mask.any(0)
        if self.training:
            self.used |= wanted
        # With no filter wanted, one still runs: the graph stays whole and NaN input shows.
        running = wanted.nonzero()[:, 0] if active.numel() else active.new_zeros(1)
        return running, None if active.shape[1] == len(running) else mask[:, running]

    def forward_compact(self, x: Compact) -> Compact:
        """Algorithm 6, differentiable. Holds every channel that some image of the batch uses."""
        running, mask = self.running_filters(x)
        weight = x.select_from(self.weight, running)
        out = convolve(self, x.data, weight, None if self.bias is None else self.bias[running])
        if mask is not None:
            out = out * mask[:, :, None, None].to(out.dtype)
        if isinstance(self.selector, Patch) and out.numel() and not self.selector.calibrating:
            out = torch.where(self.chosen_pairs(x.expand()), out, 0)
        return Compact(out, running[None], self.out_channels)

    def chosen_pairs(self, x: Tensor) -> Tensor:
        """With the `patch` selector: bool (N, active filters, H, W), true where a filter runs."""
        if not isinstance(self.selector, Patch):
            raise ValueError(f"{type(self.selector).__name__} does not choose for each patch")
        with torch.no_grad(), torch.autocast(x.device.type, enabled=False):
            return self.selector.choose(self, x)


def check_input(conv: nn.Conv2d, x: Tensor) -> None:
    if x.dim() != 4 or x.shape[1] != conv.in_channels:
        raise ValueError(
            f"expected input of shape (N, {conv.in_channels}, H, W) or ({conv.in_channels}, H, W), "
            f"not {tuple(x.shape)}"
        )
    output_size(conv, *x.shape[2:])


def why_unsupported(module: nn.Module) -> str | None:
    if has_computed_weights(module):
        return f"{type(module).__name__} with a pruned, normed or parametrized weight"
    if type(module) not in (nn.Conv2d, ALSHConv2d):
        return f"{type(module).__name__} is not a plain Conv2d"
    if has_own_methods(module):
        return "its forward was replaced"
    if module.groups != 1:
        return f"grouped convolution (groups={module.groups})"
    if not isinstance(module.weight, nn.Parameter):
        return "its weight is computed by a hook"
    if not module.weight.is_floating_point():
        return f"its weight is {module.weight.dtype}"
    return None
