"""Other fast ways to find a wide layer's largest output. Each ends with exact re-ranking too."""

import tempfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from alsh.experiments.benchmark.peers import import_onnxruntime, onnx_session
from alsh.experiments.storage import atomic_file

# From a number of candidates to a function that gives each input's best output.
Finder = Callable[[int], Callable[[Tensor], Any]]
_FAISS = {
    "Faiss PQ, 1 bit": "PQ{quarter}x4fs",
    "Faiss PQ, 2 bits": "PQ{half}x4fs",
    "Faiss OPQ": "OPQ{quarter},PQ{quarter}x4fs",
    "Faiss RaBitQ": "RR,RaBitQfs",
    "Faiss HNSW": "HNSW32",
}
_OPQ_ROUNDS, _OPQ_ROWS = 10, 16384


def builders(
    weight: Tensor, inputs: Tensor, row_bytes: int, folder: Path
) -> dict[str, Callable[[], Finder] | None]:
    """By name; None where a package is missing. No ranking changes when the rows are centred.

    Faiss's indexes take minutes to build, and are kept in `folder`.
    """
    rows = (weight - weight.mean(0)).contiguous()
    in_onnx = {
        "ONNX Runtime int8": partial(_quantised, rows, 8),
        "ONNX Runtime int4": partial(_quantised, rows, 4),
        "low rank, equal bytes": partial(_low_rank, rows, inputs, row_bytes),
    }
    in_faiss = {name: partial(_faiss, rows, recipe, folder) for name, recipe in _FAISS.items()}
    groups = ((in_onnx, ("onnxruntime", "onnx")), (in_faiss, ("faiss",)))
    return {
        name: build if all(map(find_spec, packages)) else None
        for group, packages in groups
        for name, build in group.items()
    }


def _faiss(rows: Tensor, recipe: str, folder: Path) -> Finder:
    faiss: Any = import_module("faiss")  # its type stubs lack much of it

    features, is_graph = rows.shape[1], recipe.startswith("HNSW")
    recipe = recipe.format(half=features // 2, quarter=features // 4)
    if not (path := folder / f"{recipe}-{faiss.__version__}.faiss").exists():
        index = faiss.index_factory(features, recipe, faiss.METRIC_INNER_PRODUCT)
        if recipe.startswith("OPQ"):  # by default it would fit 8-bit codes, and take many minutes
            rotation = faiss.downcast_VectorTransform(index.chain.at(0))
            four_bits = faiss.ProductQuantizer(features, features // 4, 4)  # outlives the training
            rotation.pq = four_bits
            rotation.niter, rotation.max_train_points = _OPQ_ROUNDS, _OPQ_ROWS
        index.train(rows.numpy())
        index.add(rows.numpy())
        with atomic_file(path) as file:
            file.write(faiss.serialize_index(index))
    index = faiss.read_index(str(path))
    whole = index if is_graph else faiss.IndexRefineFlat(index, faiss.swig_ptr(rows.numpy()))

    def finder(candidates: int) -> Callable[[Tensor], Any]:
        if is_graph:
            settings = faiss.SearchParametersHNSW(efSearch=candidates)
        else:
            settings = faiss.IndexRefineSearchParameters(k_factor=candidates)
        return lambda x: whole.search(x.numpy(), 1, params=settings)[1][:, 0]

    return finder


def _quantised(rows: Tensor, bits: int) -> Finder:
    return partial(_reranked, rows.numpy(), _integer_product(rows, bits))


def _low_rank(rows: Tensor, inputs: Tensor, row_bytes: int) -> Finder:
    """The control: the leading dimensions of the same fit, in int8, and no hashing."""
    anchor, covariance = inputs.mean(0), torch.cov(inputs.T).double()
    covariance.diagonal().add_(0.3 * covariance.diagonal().median())
    root = torch.linalg.cholesky(covariance)
    energy, axes = torch.linalg.eigh(root.T @ (rows.T @ rows).double() @ root)
    rank = min(row_bytes - 8, rows.shape[1])  # each row also has a scale and an offset
    axes, balance = axes[:, -rank:], energy[-rank:] ** 0.25
    product = _integer_product(rows @ (root @ axes / balance).float(), 8)
    query_map = (torch.linalg.inv(root.T) @ axes * balance).float().numpy()
    offsets, mean = (rows @ anchor).numpy(), anchor.numpy()
    return partial(_reranked, rows.numpy(), lambda x: product((x - mean) @ query_map) + offsets)


def _reranked(
    rows: Any, estimate: Callable[[Any], Any], candidates: int
) -> Callable[[Tensor], Any]:
    def best(inputs: Tensor) -> Any:
        estimates = estimate(x := inputs.numpy())
        if candidates == 1:
            return estimates.argmax(1)
        chosen = np.argpartition(estimates, -candidates, 1)[:, -candidates:]
        return np.array(
            [some[(rows[some] @ y).argmax()] for some, y in zip(chosen, x, strict=True)]
        )

    return best


def _integer_product(rows: Tensor, bits: int) -> Callable[[Any], Any]:
    """Dynamic int8 by channel, or int4 in blocks of 32 with int8 arithmetic."""
    import_onnxruntime()
    from onnx import TensorProto, helper, load, numpy_helper
    from onnxruntime.quantization import matmul_nbits_quantizer, quantize_dynamic

    x, y = (helper.make_tensor_value_info(n, TensorProto.FLOAT, ["n", None]) for n in "xy")
    weight = numpy_helper.from_array(rows.T.contiguous().numpy(), "w")
    product = helper.make_node("MatMul", ["x", "w"], ["y"], "product")
    graph = helper.make_graph([product], "layer", [x], [y], [weight])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10)
    if bits == 4:
        quantiser = matmul_nbits_quantizer.MatMulNBitsQuantizer(
            model, block_size=32, is_symmetric=True, accuracy_level=4
        )
        quantiser.process()
        model = quantiser.model.model
    else:
        with tempfile.TemporaryDirectory() as folder:
            path, narrow = Path(folder) / "int8.onnx", not torch.cpu._is_vnni_supported()
            quantize_dynamic(model, path, per_channel=True, reduce_range=narrow)
            model = load(path)
    session = onnx_session(model.SerializeToString(), 1)
    # A dynamic range is shared by a call's inputs, so each goes alone, as it does when timed.
    if bits == 4:
        return lambda x: session.run(None, {"x": x})[0]
    return lambda x: np.concatenate([session.run(None, {"x": row[None]})[0] for row in x])
