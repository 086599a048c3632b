// Programs from Python. `compile` checks every step once, so that `run` checks only its buffers.
#include <algorithm>
#include <memory>
#include <vector>

#include "binding.hpp"
#include "parallel.hpp"
#include "program.hpp"

namespace alsh {
namespace {

constexpr char kCapsule[] = "alsh.program";
constexpr double kLargestIndex = INT32_MAX;
constexpr const char* kKindNames[] = {"direct",   "sparse",    "paired",        "winograd", "patch", "depthwise",
                                      "max_pool", "mean_pool", "adaptive_pool", "map",      "copy"};
constexpr const char* kCurveNames[] = {"clamp", "leaky", "sigmoid", "silu", "hardsigmoid", "hardswish", "gelu"};

// Where a view starts. Buffers are known only when the program runs.
struct Place {
    Size buffer = -1, offset = 0;
};

struct Program {
    Arrays constants;
    std::vector<Step> steps;
    std::vector<Place> places;  // three for each step
    std::vector<Size> sizes;    // the floats that each buffer must hold
    std::vector<bool> written;
};

template <class Enum, std::size_t Count>
Enum named(const char* const (&names)[Count], const char* name, const char* what) {
    const auto found = std::find_if(names, names + Count, [&](const char* n) { return !std::strcmp(n, name); });
    require(found != names + Count, what, "is unknown");
    return Enum(found - names);
}

// From (buffer, offset, shape, strides), or None.
View view_from(PyObject* tuple, const char* name, bool is_output, Program& program) {
    View v{};
    Place& place = program.places.emplace_back();
    if (tuple == Py_None) return v;
    require(PyTuple_Check(tuple) && PyArg_ParseTuple(tuple, "nn(nnnn)(nnnn)", &place.buffer, &place.offset, &v.count,
                                                     &v.height, &v.width, &v.channels, &v.image_stride,
                                                     &v.row_stride, &v.pixel_stride, &v.channel_stride),
            name, "must be (buffer, offset, shape, strides)");
    require(place.buffer >= 0 && place.buffer < kLargestSetting && place.offset >= 0, name, "lies in no buffer");
    const Size shape[] = {v.count, v.height, v.width, v.channels};
    const Size strides[] = {v.image_stride, v.row_stride, v.pixel_stride, v.channel_stride};
    double end = place.offset + 1., elements = 1;
    for (int i = 0; i < 4; ++i) {
        require(shape[i] >= 1 && shape[i] <= kLargestIndex && strides[i] >= 0, name, "has a size or stride out of range");
        end += double(shape[i] - 1) * strides[i];
        elements *= shape[i];
    }
    require(std::max(end, elements) < 1e13, name, "is too large");
    const std::size_t buffers = std::max<std::size_t>(program.sizes.size(), place.buffer + 1);
    program.sizes.resize(buffers);
    program.written.resize(buffers);
    program.sizes[place.buffer] = std::max(program.sizes[place.buffer], Size(end));
    if (is_output) program.written[place.buffer] = true;
    return v;
}

bool same_shape(const View& a, const View& b) {
    return a.count == b.count && a.height == b.height && a.width == b.width && a.channels == b.channels;
}

// Outputs along one axis of an input that is padded already.
Size outputs_along(Size inputs, Size size, Size stride, Size dilation) {
    const Size spare = inputs - (size - 1) * dilation - 1;
    return spare < 0 ? 0 : spare / stride + 1;
}

void check_pooling(const Window& w, Size height, Size width, const View& out, const char* name) {
    require(w.dilation_y == 1 && w.dilation_x == 1 && w.pad_top < w.height && w.pad_left < w.width &&
                (out.height - 1) * w.stride_y - w.pad_top < height && (out.width - 1) * w.stride_x - w.pad_left < width,
            name, "must have no dilation, and cover an input at each output");
}

void check_sparse(const Step& s) {
    const Window& w = s.window;
    require(s.panel % kWidestVector == 0 && s.panel >= 1 && s.panel <= 1024, "panel", "must be a multiple of 16");
    require(s.block >= 1 && s.block <= kLargestSetting, "block", "is out of range");
    require(w.dilation_x == 1, "window", "must have no dilation across");
    const double reach = s.input.width + double(s.output.width) * w.stride_x + w.pad_left + kWidestVector;
    const double rows = std::min(std::max<Size>(1, 2048 / s.output.width), s.output.count * s.output.height) *
                        double(std::max(2 * w.stride_y, w.height * w.dilation_y));
    require(reach * s.block * s.panel < kLargestIndex && (rows + 1) * s.input.width * s.input.channels < kLargestIndex,
            "input", "is too wide to list");
}

// From (edges, scores, shared).
void add_tables(PyObject* tuple, Step& s, Program& program) {
    PyObject *edges, *scores;
    Tables& t = s.tables;
    require(PyTuple_Check(tuple) && PyArg_ParseTuple(tuple, "OOn", &edges, &scores, &t.shared), "tables",
            "must be (edges, scores, shared)");
    const View &keys = s.other, &out = s.output;
    require(t.shared >= 1 && t.shared <= kLargestSetting && keys.count == out.count && keys.channel_stride == 1 &&
                keys.height == divide_up(out.height, t.shared) && keys.width == divide_up(out.width, t.shared),
            "other", "must hold a key for each patch, or each group that shares one");
    const Size filters = divide_up(out.channels, kWidestVector) * kWidestVector;
    const auto table = program.constants.get<const std::int16_t>(scores, "scores", {keys.channels, kAny, filters});
    t.scores = table.data, t.buckets = table.shape[1];
    t.edges = program.constants.get<const float>(edges, "edges", {t.buckets - 1, keys.channels}).data;
    require(t.buckets >= 2 && double(keys.channels + kWidestVector) * t.buckets * filters < kLargestIndex, "scores", "has a size out of range");
}

// Returns the floats of the step's weights and of its bias.
std::pair<double, double> check_step(const Step& s) {
    const View &x = s.input, &out = s.output;
    const Window& w = s.window;
    const bool convolves = s.kind <= Kind::winograd, pooled = s.pool.height > 0, hashes = s.kind == Kind::patch;
    const bool adds = s.other.count > 0 && !hashes;
    require(x.count > 0 && x.count == out.count, "output", "must hold as many images as the input");
    require(!adds || (same_shape(s.other, out) && s.other.channel_stride == 1), "other", "must be like the output");
    require(!adds || (convolves && !pooled) || s.kind == Kind::map, "other", "is not for this step");
    require(!pooled || s.kind == Kind::direct || s.kind == Kind::winograd, "pool", "is not for this step");
    require(s.kind == Kind::copy || (x.channel_stride == 1 && out.channel_stride == 1), "input", "must be channels-last");
    require(convolves || hashes || s.index || x.channels == out.channels, "output", "must have the input's channels");
    require(s.groups == 1 || (s.kind == Kind::direct && s.groups > 1 && x.channels % s.groups == 0 &&
                              out.channels % s.groups == 0),
            "groups", "must divide the channels of a direct step");
    require(!convolves || (s.panel % kWidestVector == 0 && s.panel >= 1 && s.panel <= 1024), "panel", "must be a multiple of 16");
    const double taps = double(w.height) * w.width;
    const double filters = convolves ? s.groups * divide_up(out.channels / s.groups, s.panel) * s.panel
                                     : divide_up(out.channels, kWidestVector) * kWidestVector;
    switch (s.kind) {
        case Kind::direct: {
            const Size height = outputs_along(x.height, w.height, w.stride_y, w.dilation_y);
            const Size width = outputs_along(x.width, w.width, w.stride_x, w.dilation_x);
            require(w.pad_top + w.pad_left == 0 && height * width > 0, "window", "must lie within a padded input");
            if (pooled) check_pooling(s.pool, height, width, out, "pool");
            require(pooled || (out.height <= height && out.width <= width), "output", "reaches beyond the input");
            return {filters * taps * (x.channels / s.groups), filters};
        }
        case Kind::patch: {
            require(s.block >= 1 && s.block <= kLargestSetting && s.block % (2 * kWidestVector) == 0, "block", "must be a multiple of 32");
            require(w.dilation_x == 1, "window", "must have no dilation across");
            const double height = double(out.height) * w.stride_y + w.height * w.dilation_y;
            require(height * (double(out.width) * w.stride_x + w.width) * s.block < kLargestIndex, "input", "is too large to list");
            return {out.channels * taps * divide_up(x.channels, s.block) * s.block, filters};
        }
        case Kind::sparse:
        case Kind::paired:
            check_sparse(s);
            return {filters * taps * divide_up(x.channels, s.block) * s.block, filters};
        case Kind::winograd: {
            const Size form = s.block >= 4 && s.block <= 8 && w.height <= 5 ? s.block * 10 + w.height : 0;
            require(form == 43 || form == 63 || form == 83 || form == 84 || form == 65 || form == 85, "block", "is no Winograd tile");
            require(w.height == w.width && w.stride_y * w.stride_x == 1 && w.dilation_y * w.dilation_x == 1, "window",
                    "must be square, with stride and dilation 1");
            const Window& p = s.pool;
            require(!pooled || (w.height % 2 && p.height == 2 && p.width == 2 && p.stride_y == 2 && p.stride_x == 2 &&
                                p.pad_top + p.pad_left == 0 && s.activation.curve == Curve::clamp),
                    "pool", "must be 2x2 and follow a clamp");
            return {filters * s.block * s.block * x.channels, filters};
        }
        case Kind::depthwise: return {filters * taps, filters};
        case Kind::max_pool:
        case Kind::mean_pool: check_pooling(w, x.height, x.width, out, "window"); return {0, 0};
        case Kind::map:
            require(same_shape(x, out), "output", "must be like the input");
            return {out.channels, out.channels};
        default: return {0, 0};
    }
}

void add_step(PyObject* tuple, Program& program) {
    Step s{};
    const char *kind, *curve;
    PyObject *input, *output, *other, *weights, *bias, *index, *window, *pool, *tables;
    int multiplies, counts_padding;
    require(PyTuple_Check(tuple) &&
                PyArg_ParseTuple(tuple, "sOOOOOOOOnnn(sff)ppO", &kind, &input, &output, &other, &weights, &bias, &index,
                                 &window, &pool, &s.groups, &s.panel, &s.block, &curve, &s.activation.low,
                                 &s.activation.high, &multiplies, &counts_padding, &tables),
            "steps", "holds something that is not a step");
    s.kind = named<Kind>(kKindNames, kind, "kind");
    s.activation.curve = named<Curve>(kCurveNames, curve, "activation");
    s.multiplies = multiplies, s.counts_padding = counts_padding;
    s.input = view_from(input, "input", false, program);
    s.output = view_from(output, "output", true, program);
    s.other = view_from(other, "other", false, program);
    s.window = window_from(window);
    if (pool != Py_None) s.pool = window_from(pool);
    if (index != Py_None) {
        require(s.kind == Kind::copy, "index", "is not for this step");
        s.index = program.constants.get<const std::int64_t>(index, "index", {s.output.channels}).data;
        for (Size c = 0; c < s.output.channels; ++c)
            require(s.index[c] >= -1 && s.index[c] < s.input.channels, "index", "is out of range");
    }
    const auto [weight_count, bias_count] = check_step(s);
    if (s.kind == Kind::patch) add_tables(tables, s, program);
    require(weight_count < 1e13, "weights", "is too large");
    if (weight_count && !(s.kind == Kind::map && weights == Py_None)) {
        s.weights = program.constants.get<const float>(weights, "weights", {Size(weight_count)}).data;
        s.bias = program.constants.get<const float>(bias, "bias", {Size(bias_count)}).data;
    }
    program.steps.push_back(s);
}

View view_of(const Images& x) {
    return {x.data, x.count, x.height, x.width, x.channels, x.height * x.width * x.channels, x.width * x.channels, x.channels, 1};
}

}  // namespace

PyObject* py_compile(PyObject* args) {
    PyObject* steps;
    if (!PyArg_ParseTuple(args, "O!", &PyList_Type, &steps)) return nullptr;
    auto program = std::make_unique<Program>();
    for (Size i = 0; i < PyList_Size(steps); ++i) add_step(PyList_GetItem(steps, i), *program);
    PyObject* capsule = PyCapsule_New(program.get(), kCapsule, [](PyObject* self) {
        delete static_cast<Program*>(PyCapsule_GetPointer(self, kCapsule));
    });
    if (capsule) program.release();
    return capsule;
}

PyObject* py_run(PyObject* args) {
    const char* form;
    int threads;
    PyObject *capsule, *buffers, *seconds;
    if (!PyArg_ParseTuple(args, "siOO!O", &form, &threads, &capsule, &PyList_Type, &buffers, &seconds)) return nullptr;
    require(PyCapsule_IsValid(capsule, kCapsule), "program", "must come from compile");
    const Program& program = *static_cast<Program*>(PyCapsule_GetPointer(capsule, kCapsule));
    require(PyList_Size(buffers) >= Size(program.sizes.size()), "buffers", "are too few");
    Arrays arrays;
    std::vector<float*> starts(program.sizes.size());
    for (std::size_t i = 0; i < starts.size(); ++i) {
        if (!program.sizes[i]) continue;
        const auto check = [&](const auto& array) {
            require(array.shape[0] >= program.sizes[i], "buffers", "hold one that is too small");
            return const_cast<float*>(array.data);
        };
        PyObject* buffer = PyList_GetItem(buffers, i);
        starts[i] = program.written[i] ? check(arrays.get<float>(buffer, "buffers", {kAny}))
                                       : check(arrays.get<const float>(buffer, "buffers", {kAny}));
    }
    std::vector<Step> steps = program.steps;
    const Place* place = program.places.data();
    for (Step& step : steps) {
        for (View* view : {&step.input, &step.output, &step.other}) {
            if (place->buffer >= 0) view->data = starts[place->buffer] + place->offset;
            ++place;
        }
    }
    const Size count = steps.size();
    double* times = seconds == Py_None ? nullptr : arrays.get<double>(seconds, "seconds", {count}).data;
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] { return run_steps(kernels, steps.data(), count, times, threads); });
}

PyObject* py_convolve_active(PyObject* args) {
    const char* form;
    int threads, relu;
    PyObject *input, *channels, *weights, *bias, *filters, *output, *window;
    Step s{};
    if (!PyArg_ParseTuple(args, "siOOOOOOOnnp", &form, &threads, &input, &channels, &weights, &bias, &filters, &output,
                          &window, &s.panel, &s.block, &relu))
        return nullptr;
    Arrays arrays;
    s.kind = Kind::sparse, s.groups = 1;
    s.input = view_of(arrays.images<const float>(input, "input"));
    s.output = view_of(arrays.images<float>(output, "output", s.input.count));
    s.window = window_from(window);
    s.activation = {Curve::clamp, relu ? 0 : -__builtin_inff(), __builtin_inff()};
    check_sparse(s);
    const auto packed = arrays.get<const float>(weights, "weights", {s.window.height, s.window.width, kAny, kAny});
    const Size all_channels = packed.shape[2], all_filters = packed.shape[3];
    require(all_filters <= kLargestIndex, "weights", "is too large");
    s.weights = packed.data;
    s.bias = arrays.get<const float>(bias, "bias", {all_filters}).data;
    const IndexList present = arrays.indices(channels, "channels", s.input.count, s.input.channels, all_channels);
    const IndexList wanted = arrays.indices(filters, "filters", s.input.count, s.output.channels, all_filters);
    const Kernels& kernels = kernels_named(form);
    return without_gil(threads, [&] {
        return convolve_active(kernels, s, present, wanted, all_channels, all_filters, threads);
    });
}

}  // namespace alsh
