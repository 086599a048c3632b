"""The native kernels' work, written as plain loops over NumPy arrays of shape (N, H, W, C)."""

import math

import numpy as np


def taps(x, window, height, width, fill):
    """For each place in the kernel, the input that each output sees there."""
    (top, left), (down, across) = window.before, window.stride
    below, beside = height * down + window.span(0), width * across + window.span(1)
    padded = np.pad(
        x.astype(float), ((0, 0), (top, below), (left, beside), (0, 0)), constant_values=fill
    )
    for i, j in np.ndindex(window.size):
        moved = padded[:, i * window.dilation[0] :: down, j * window.dilation[1] :: across]
        yield i, j, moved[:, :height, :width]


def convolve(x, weight, bias, window, groups, height, width):
    filters, channels = len(weight) // groups, weight.shape[1]
    out = np.zeros((len(x), height, width, len(weight))) + bias
    for i, j, seen in taps(x, window, height, width, 0):
        for g in range(groups):
            own = slice(g * filters, (g + 1) * filters)
            out[..., own] += seen[..., g * channels : (g + 1) * channels] @ weight[own, :, i, j].T
    return out


def max_pool(x, window, height, width):
    return np.max([seen for *_, seen in taps(x, window, height, width, -np.inf)], 0)


def activate(x, activation):
    curve, low, high = activation
    with np.errstate(over="ignore"):
        logistic, ramp = 1 / (1 + np.exp(-x)), np.clip(x + 3, 0, 6) / 6
    if curve == "gelu":
        return x * np.vectorize(math.erfc)(-x / math.sqrt(2)) / 2
    if curve == "leaky":
        return np.where(x < 0, low * x, x)
    curves = {"sigmoid": logistic, "silu": x * logistic, "hardsigmoid": ramp, "hardswish": x * ramp}
    return np.clip(x, low, high) if curve == "clamp" else curves[curve]


def chosen_pairs(keys, edges, scores, shared, height, width):
    chosen = np.zeros((len(keys), height, width, scores.shape[2]), bool)
    for image, y, x in np.ndindex(chosen.shape[:3]):
        key = keys[image, y // shared, x // shared]
        buckets = (key[:, None] > edges).sum(1)
        total = scores[np.arange(len(key)), buckets].sum(0, dtype=int)
        chosen[image, y, x] = (total >= 0) | np.isnan(key).any()
    return chosen
