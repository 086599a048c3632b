// Training's layer and its arithmetic, from Python.
#include "binding/functions.hpp"
#include "common/parallel.hpp"

namespace alsh {
namespace {

Tiling tiling_of(const Arguments& given, const char* name, Size points, Size side, Size step, Size padding) {
    const float* matrix = given.array<const float>(name, {points, side}).data;
    Tiling tiling{{}, {}, side, step, padding};
    for (Size point = 0; point < points; ++point)
        for (Size pixel = 0; pixel < side; ++pixel)
            tiling.to_points[pixel][point] = tiling.to_pixels[point][pixel] = matrix[point * side + pixel];
    return tiling;
}

// `Output` is const in the backward pass, where it is the gradient.
template <class Output>
TrainedLayer layer_of(const Arguments& given) {
    TrainedLayer layer{};
    const Images x = layer.input = given.images<const float>("input");
    const Images y = layer.output = given.images<Output>("output", x.count);
    require(x.height == x.width && y.height == y.width, "the maps", "must be square");
    const auto [weight, shape] = given.array<const float>("weight", {kAny, kAny, kAny, kAny});
    const Size side = shape[1];
    require(side == shape[2], "weight", "must be square");
    layer.weight = weight, layer.bias = given.optional<const float>("bias", {shape[0]});
    layer.filters = given.indices("filters", 1, y.channels, shape[0]);
    layer.channels = given.indices("channels", 1, x.channels, shape[3]);
    layer.all_channels = shape[3];
    if ((layer.unfolds = given.has("stride"))) {
        require(!layer.channels.data && !given.has("input_gradient"), "stride", "is for a first layer, with all its channels");
        const Size stride = given.integer("stride", 1, kLargestSetting), padding = given.integer("padding", 0, side);
        require(x.height + 2 * padding >= side, "input", "is smaller than the filters");
        layer.patch = {side, side, stride, stride, 1, 1, padding, padding};
        layer.channels.count = layer.all_channels = side * side * x.channels;
        layer.across = layer.size = (x.height + 2 * padding - side) / stride + 1;
        layer.points = layer.of_filter.side = 1;
    } else if (side == 1) {
        layer.across = layer.size = x.height;
        layer.points = layer.of_filter.side = 1;
    } else {
        require(side == 3 || side == 5, "weight", "must have a side of 1, 3 or 5");
        const Size tile = given.integer("tile", 1, kMostPoints - side + 1);
        layer.points = given.integer("points", 2, kMostPoints);
        layer.of_input = tiling_of(given, "of_input", layer.points, tile + side - 1, tile, side / 2);
        layer.of_filter = tiling_of(given, "of_filter", layer.points, side, side, 0);
        layer.of_output = tiling_of(given, "of_output", layer.points, tile, tile, 0);
        layer.size = x.height, layer.across = divide_up(x.height, tile);
    }
    layer.pool = given.integer("pool", 1, std::min<Size>(layer.size, 15));  // a choice is one byte
    layer.pool_stride = given.integer("pool_stride", 1, kLargestSetting);
    require(y.height == (layer.size - layer.pool) / layer.pool_stride + 1, "output", "has the wrong shape");
    if ((layer.rectifies = given.flag("rectifies")) || layer.pool > 1) {
        layer.choices_per_pixel = divide_up(y.channels, kWidestVector) * kWidestVector;
        layer.choices = given.array<std::uint8_t>("choices", {y.count, y.height, y.width, layer.choices_per_pixel}).data;
    }
    layer.input_gradient = given.optional<float>("input_gradient", {x.count, x.height, x.width, x.channels});
    layer.weight_gradient = given.optional<float>("weight_gradient", {shape[0], side, side, shape[3]});
    layer.bias_gradient = given.optional<float>("bias_gradient", {shape[0]});
    layer.images_at_once = given.integer("images_at_once", 1, kLargestSetting);
    return layer;
}

PyObject* py_train_forward(const Arguments& given) {
    const TrainedLayer layer = layer_of<float>(given);
    return without_gil(given, [&](const Form& form, int threads) { return train_forward(layer, form.training, threads); });
}

PyObject* py_train_backward(const Arguments& given) {
    const TrainedLayer layer = layer_of<const float>(given);
    return without_gil(given, [&](const Form& form, int threads) { return train_backward(layer, form.training, threads); });
}

// Makes this thread read and write subnormal numbers as zero, or puts back what it did before.
// Other processors than x86 take them at full speed.
void flush_subnormals([[maybe_unused]] bool starts) {
#ifdef __x86_64__
    constexpr unsigned kAsZero = 0x8040;  // MXCSR's two switches, for results and for operands
    thread_local unsigned before = 0;
    const unsigned control = __builtin_ia32_stmxcsr();
    if (starts) before = control & kAsZero;
    __builtin_ia32_ldmxcsr((control & ~kAsZero) | (starts ? kAsZero : before));
#endif
}

PyObject* py_flush_subnormals(const Arguments& given) {
    const bool starts = given.flag("starts");
    return without_gil(given, [&](const Form&, int threads) {
        on_each_thread(threads, [&](Size, Size) { flush_subnormals(starts); });
        return true;
    });
}

const Offered offered{
    method<py_flush_subnormals>("flush_subnormals"),
    method<py_train_forward>("train_forward"),
    method<py_train_backward>("train_backward"),
};

}  // namespace
}  // namespace alsh
