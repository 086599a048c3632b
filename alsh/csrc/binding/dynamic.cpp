// Convolutions on active sets, and the pooling that follows them, from Python.
#include "binding/functions.hpp"
#include "binding/steps.hpp"

namespace alsh {
namespace {

View view_of(const Images& x) {
    return {x.data, x.count, x.height, x.width, x.channels, x.height * x.width * x.channels, x.width * x.channels, x.channels, 1};
}

// A static kernel's step, on whole arrays.
Step step_on_images(const Arguments& given, Kind kind) {
    Step s{};
    s.kind = kind;
    s.input = view_of(given.images<const float>("input"));
    s.output = view_of(given.images<float>("output", s.input.count));
    return s;
}

}  // namespace

PyObject* py_convolve(const Arguments& given) {
    Convolution c;
    const Images x = c.input = given.images<const float>("input");
    const Images out = c.output = given.images<float>("output", x.count);
    const Window w = c.window = given.window("window");
    c.winograd = given.flag("winograd"), c.relu = given.flag("relu"), c.pool = given.flag("pool");
    const auto weights = given.array<const float>("weights", {c.winograd ? kWinogradPoints : 1, kAny, kAny});
    c.weights = weights.data, c.all_filters = weights.shape[1], c.row = weights.shape[2];
    c.all_channels = given.integer("all_channels", 1, INT32_MAX);
    require(c.row <= INT32_MAX && c.all_channels <= c.row / (c.winograd ? 1 : w.height * w.width), "weights",
            "has rows that do not fit the kernel and channels");
    require(!c.winograd || (w.height == 3 && w.width == 3 && w.stride_y * w.stride_x == 1 && w.dilation_y * w.dilation_x == 1),
            "window", "must be 3x3 with stride and dilation 1 for Winograd");
    require(c.winograd || !c.pool, "pool", "needs Winograd");
    require(out.height * w.stride_y <= x.height + 2 * kLargestSetting && out.width * w.stride_x <= x.width + 2 * kLargestSetting &&
                w.height * w.dilation_y <= 2 * kLargestSetting && w.width * w.dilation_x <= 2 * kLargestSetting,
            "output", "reaches too far beyond the input");
    c.channels = given.indices("channels", x.count, x.channels, c.all_channels);
    c.filters = given.indices("filters", x.count, out.channels, c.all_filters);
    c.bias = given.array<const float>("bias", {c.all_filters}).data;
    return without_gil(given, [&](const Form& form, int threads) { return convolve(form, c, threads); });
}

PyObject* py_convolve_sparse(const Arguments& given) {
    Step s = step_on_images(given, Kind::sparse);
    read_sweep(given, s);
    s.activation = {Curve::clamp, given.flag("relu") ? 0 : -__builtin_inff(), __builtin_inff()};
    const auto weights = given.array<const float>("weights", {s.window.height, s.window.width, kAny, kAny});
    const Size all_channels = weights.shape[2], all_filters = weights.shape[3];
    require(all_filters <= INT32_MAX, "weights", "is too large");
    s.weights = weights.data, s.bias = given.array<const float>("bias", {all_filters}).data;
    const IndexList channels = given.indices("channels", s.input.count, s.input.channels, all_channels);
    const IndexList filters = given.indices("filters", s.input.count, s.output.channels, all_filters);
    return without_gil(given, [&](const Form& form, int threads) {
        return convolve_sparse(form, s, channels, filters, all_channels, all_filters, threads);
    });
}

PyObject* py_max_pool(const Arguments& given) {
    Step s = step_on_images(given, Kind::max_pool);
    read_max_pool(given, s);
    return without_gil(given, [&](const Form& form, int threads) { return run_steps(form, &s, 1, nullptr, threads); });
}

static const Offered offered{
    method<py_convolve>("convolve"),
    method<py_convolve_sparse>("convolve_sparse"),
    method<py_max_pool>("max_pool"),
};

}  // namespace alsh
