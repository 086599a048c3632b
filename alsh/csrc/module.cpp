// The Python module alsh._native, on the stable ABI: it checks arguments, then drops the GIL.
#include <vector>

#include "binding.hpp"
#include "parallel.hpp"

namespace alsh {
namespace {

PyObject* py_convolve(PyObject* args) {
    const char* form;
    int threads, winograd, relu, pool;
    Size all_channels;
    PyObject *input, *channels, *weights, *bias, *filters, *output, *window;
    if (!PyArg_ParseTuple(args, "siOOnOOOOOppp", &form, &threads, &input, &channels, &all_channels,
                          &weights, &bias, &filters, &output, &window, &winograd, &relu, &pool))
        return nullptr;
    Arrays arrays;
    const Images x = arrays.images<const float>(input, "input");
    const Images out = arrays.images<float>(output, "output", x.count);
    const Window w = window_from(window);
    const auto packed = arrays.get<const float>(weights, "weights", {winograd ? kWinogradPoints : 1, kAny, kAny});
    const Size all_filters = packed.shape[1], row = packed.shape[2];
    require(all_channels >= 1 && row <= INT32_MAX &&
                all_channels <= row / (winograd ? 1 : w.height * w.width),
            "weights", "has rows that do not fit the kernel and channels");
    require(!winograd || (w.height == 3 && w.width == 3 && w.stride_y * w.stride_x == 1 &&
                          w.dilation_y * w.dilation_x == 1),
            "window", "must be 3x3 with stride and dilation 1 for Winograd");
    require(winograd || !pool, "pool", "needs Winograd");
    require(out.height * w.stride_y <= x.height + 2 * kLargestSetting &&
                out.width * w.stride_x <= x.width + 2 * kLargestSetting &&
                w.height * w.dilation_y <= 2 * kLargestSetting && w.width * w.dilation_x <= 2 * kLargestSetting,
            "output", "reaches too far beyond the input");
    const Convolution conv{x, out,
                           arrays.indices(channels, "channels", x.count, x.channels, all_channels),
                           arrays.indices(filters, "filters", x.count, out.channels, all_filters),
                           w, packed.data, all_filters, all_channels, row,
                           arrays.get<const float>(bias, "bias", {all_filters}).data,
                           bool(winograd), bool(relu), bool(pool)};
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] { return convolve(kernels, conv, threads); });
}

PyObject* py_max_pool(PyObject* args) {
    const char* form;
    int threads;
    PyObject *input, *output, *window;
    if (!PyArg_ParseTuple(args, "siOOO", &form, &threads, &input, &output, &window)) return nullptr;
    Arrays arrays;
    const Images x = arrays.images<const float>(input, "input");
    const Images out = arrays.images<float>(output, "output", x.count, x.channels);
    const Window w = window_from(window);
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] { return max_pool(kernels, x, out, w, threads); });
}

PyObject* py_select_calibrated(PyObject* args) {
    const char* form;
    int threads;
    PyObject *input, *channels, *planes, *offsets, *scores, *core, *chosen;
    if (!PyArg_ParseTuple(args, "siOOOOOOO", &form, &threads, &input, &channels, &planes, &offsets,
                          &scores, &core, &chosen))
        return nullptr;
    Arrays arrays;
    const Images x = arrays.images<const float>(input, "input");
    const auto table = arrays.get<const float>(scores, "scores", {kAny, kAny, kAny});
    const Size tables = table.shape[0], buckets = table.shape[1], filters = table.shape[2];
    require(buckets <= kLargestSetting, "scores", "has too many buckets");
    const auto p = arrays.get<const float>(planes, "planes", {kAny, kAny, kAny, tables});
    require(p.shape[1] == p.shape[2], "planes", "must cover a square grid");
    const CalibratedTables t{p.data, arrays.get<const float>(offsets, "offsets", {tables}).data,
                             table.data, arrays.get<const bool>(core, "is_core", {filters}).data,
                             tables, buckets, filters, p.shape[1], p.shape[0]};
    const IndexList present = arrays.indices(channels, "channels", x.count, x.channels, t.all_channels);
    const auto out = arrays.get<std::int64_t>(chosen, "chosen", {x.count, kAny});
    require(out.shape[1] <= filters, "chosen", "has more places than there are filters");
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] {
        return select_calibrated(kernels, x, present, t, out.data, out.shape[1], threads);
    });
}

PyObject* py_count_votes(PyObject* args) {
    const char* form;
    int threads;
    Size bits, repeats;
    PyObject *input, *channels, *planes, *pixels, *counts;
    if (!PyArg_ParseTuple(args, "siOOOnOnO", &form, &threads, &input, &channels, &planes, &bits,
                          &pixels, &repeats, &counts))
        return nullptr;
    Arrays arrays;
    const Images x = arrays.images<const float>(input, "input");
    require(bits >= 1 && bits <= 16, "bits", "must be from 1 to 16");
    require(repeats >= 1 && repeats <= x.count, "repeats", "must be from 1 to the number of images");
    const auto out = arrays.get<std::int64_t>(counts, "counts", {kAny, Size(1) << bits});
    const auto p = arrays.get<const float>(planes, "planes", {kAny, kAny, kAny});
    const SignTables t{p.data, p.shape[0], p.shape[1], p.shape[2], out.shape[0], bits};
    require(t.stride % kWidestVector == 0 && t.stride >= t.tables * bits, "planes",
            "needs a column for each bit, padded to a multiple of 16");
    const auto taps = arrays.get<const std::int64_t>(pixels, "pixels", {kAny, t.taps});
    const Size reach = (x.count - repeats + 1) * x.height * x.width;
    for (Size i = 0; i < taps.shape[0] * t.taps; ++i)
        require(taps.data[i] >= -1 && taps.data[i] < reach, "pixels", "holds an index out of range");
    const IndexList present = arrays.indices(channels, "channels", 1, x.channels, t.all_channels);
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] {
        return count_votes(kernels, x, present, t, taps.data, taps.shape[0], repeats, out.data, threads);
    });
}

PyObject* py_hadamard(PyObject* args) {
    const char* form;
    int threads;
    PyObject *input, *output;
    if (!PyArg_ParseTuple(args, "siOO", &form, &threads, &input, &output)) return nullptr;
    Arrays arrays;
    const auto x = arrays.get<const float>(input, "input", {kAny, kAny});
    const Size rows = x.shape[0], size = x.shape[1];
    require(size >= kWidestVector && (size & (size - 1)) == 0, "input", "needs rows of 16, 32, 64, ... values");
    float* out = arrays.get<float>(output, "output", {rows, size}).data;
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] { return hadamard(kernels, x.data, out, rows, size, threads); });
}

PyObject* py_transform_tiles(PyObject* args) {
    const char* form;
    int threads, to_points;
    Size step, padding;
    PyObject *images, *values, *matrix;
    if (!PyArg_ParseTuple(args, "siOOOnnp", &form, &threads, &images, &values, &matrix, &step, &padding, &to_points))
        return nullptr;
    Arrays arrays;
    const Images x = arrays.images<float>(images, "images");
    const auto m = arrays.get<const float>(matrix, "matrix", {kAny, kAny});
    const Size points = m.shape[to_points], side = m.shape[!to_points];
    require(points <= kMostPoints && side <= kMostPoints, "matrix", "is too large");
    require(x.height == x.width, "images", "must be square");
    require(step >= 1 && step <= side && padding >= 0 && padding < side, "step", "or padding does not fit a tile");
    const Size across = divide_up(x.height, step);
    float* data = arrays.get<float>(values, "values", {points * points, x.count * across * across, x.channels}).data;
    const TileTransform t{x, data, m.data, points, side, step, padding, across, bool(to_points)};
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] {
        return in_parallel(x.count, threads, [&](Size first, Size last) {
            std::vector<float> work((kMostPoints * kMostPoints + 1) * x.channels);
            for (Size image = first; image < last; ++image) kernels.transform_tiles(t, image, work.data());
        });
    });
}

PyObject* py_forms(PyObject*) {
    PyObject* forms = PyDict_New();
    for (auto kernels = supported_kernels(); forms && *kernels; ++kernels) {
        PyObject* width = PyLong_FromSsize_t((*kernels)->width);
        if (!width || PyDict_SetItemString(forms, (*kernels)->name, width) != 0) Py_CLEAR(forms);
        Py_XDECREF(width);
    }
    return forms;
}

template <PyObject* (*Function)(PyObject*)>
PyObject* raising(PyObject*, PyObject* args) {
    try {
        return Function(args);
    } catch (const std::invalid_argument& error) {
        PyErr_SetString(PyExc_ValueError, error.what());
        return nullptr;
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
}

PyMethodDef methods[] = {
    {"convolve", raising<py_convolve>, METH_VARARGS, nullptr},
    {"convolve_active", raising<py_convolve_active>, METH_VARARGS, nullptr},
    {"compile", raising<py_compile>, METH_VARARGS, nullptr},
    {"run", raising<py_run>, METH_VARARGS, nullptr},
    {"max_pool", raising<py_max_pool>, METH_VARARGS, nullptr},
    {"select_calibrated", raising<py_select_calibrated>, METH_VARARGS, nullptr},
    {"count_votes", raising<py_count_votes>, METH_VARARGS, nullptr},
    {"hadamard", raising<py_hadamard>, METH_VARARGS, nullptr},
    {"transform_tiles", raising<py_transform_tiles>, METH_VARARGS, nullptr},
    {"forms", raising<py_forms>, METH_NOARGS, "The vector width of each form that can run here, best first."},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace alsh

PyMODINIT_FUNC PyInit__native() { return PyModuleDef_Init(&alsh::module); }
