// Spinners and sketches, from Python. Each is checked once and becomes a function of (input, output,
// threads), by position: at a microsecond a call, keywords would cost more than the work.
#include <functional>
#include <vector>

#include "binding/capsules.hpp"
#include "binding/functions.hpp"
#include "common/parallel.hpp"

namespace alsh {
namespace {

constexpr Size kWorkWorthThreads = 1 << 16;

struct RowMap {
    static constexpr char kName[] = "make_spinner or make_sketch";
    HeldBuffers arrays;
    Size inputs, outputs, work;
    std::function<bool(const float*, float*)> apply;
};

// Returns False if any row got no answer.
PyObject* apply_to_rows(PyObject* capsule, PyObject* const* arguments, Py_ssize_t count) {
    return raising([&] {
        require(count == 3, "the call", "needs an input, an output and a number of threads");
        const auto& map = from_capsule<RowMap>(capsule, "the map");
        HeldBuffers held;
        const auto x = held.hold<const float>(arguments[0], "input", {kAny, map.inputs});
        const Size rows = x.shape[0], threads = PyLong_AsSsize_t(arguments[2]);
        if (threads == -1) PyErr_Clear();
        require(threads > 0 && threads <= 4096, "threads", "must be from 1 to 4096");
        float* out = held.hold<float>(arguments[1], "output", {rows, map.outputs}).data;
        const bool is_long = rows * map.work > kWorkWorthThreads;
        std::atomic<bool> answered{true};
        PyThreadState* state = is_long ? PyEval_SaveThread() : nullptr;
        const bool done = in_parallel(rows, is_long ? threads : 1, [&](Size first, Size last) {
            for (Size row = first; row < last; ++row)
                if (!map.apply(x.data + row * map.inputs, out + row * map.outputs)) answered = false;
        });
        if (state) PyEval_RestoreThread(state);
        if (!done) throw std::bad_alloc();
        return PyBool_FromLong(answered);
    });
}

PyObject* as_function(std::unique_ptr<RowMap> map) {
    static PyMethodDef method = {"apply", PyCFunction(reinterpret_cast<void (*)()>(apply_to_rows)), METH_FASTCALL, nullptr};
    PyObject* capsule = as_capsule(std::move(map));
    PyObject* function = capsule ? PyCFunction_New(&method, capsule) : nullptr;
    Py_XDECREF(capsule);
    return function;
}

}  // namespace

PyObject* py_make_spinner(const Arguments& call) {
    auto map = std::make_unique<RowMap>();
    const Arguments given(call.object("parts"), "parts", map->arrays);
    Spinner s;
    const Size n = s.size = given.integer("size", kWidestVector, 1 << 28);
    require((n & (n - 1)) == 0, "size", "must be a power of two");
    s.inputs = map->inputs = given.integer("inputs", 1, n), s.outputs = map->outputs = given.integer("outputs", 1, INT32_MAX);
    s.copies = divide_up(s.outputs, n), map->work = 32 * n * s.copies;
    s.twiddles = given.optional<const float>("twiddles", {2, n + 64});
    s.twist = s.twiddles ? given.array<const float>("twist", {2, n}).data : nullptr;
    std::vector<SpinStage> stages(PyList_Size(given.list("stages")));
    for (std::size_t i = 0; i < stages.size(); ++i) {
        const Arguments stage(PyList_GetItem(given.list("stages"), i), "a stage", map->arrays);
        stages[i].order = stage.optional<const std::int64_t>("order", {s.copies, n});
        stages[i].diagonal = stage.optional<const float>("diagonal", {s.copies, n});
        stages[i].hadamard = stage.has("hadamard") && stage.flag("hadamard");
        stages[i].spectrum = stage.optional<const float>("spectrum", {s.copies, 2, n});
        require(s.twiddles || !stages[i].spectrum, "twiddles", "must be given with a spectrum");
    }
    s.stages = stages.data(), s.stage_count = stages.size();
    map->apply = [&form = chosen_form(call), s, kept = std::move(stages)](const float* x, float* y) { return form.spin(s, x, y), true; };
    return as_function(std::move(map));
}

PyObject* py_make_sketch(const Arguments& call) {
    auto map = std::make_unique<RowMap>();
    const Arguments given(call.object("parts"), "parts", map->arrays);
    Sketch s;
    const auto projection = given.array<const float>("projection", {kAny, kAny});
    s.projection = projection.data, s.dimension = projection.shape[0], s.features = map->inputs = projection.shape[1] - 1;
    const auto counters = given.array<const float>("counters", {kAny, kAny, kAny});
    s.counters = counters.data, s.rows = counters.shape[0], s.columns = counters.shape[1], s.outputs = map->outputs = counters.shape[2];
    s.padded_rows = divide_up(s.rows, kWidestVector) * kWidestVector;
    const auto planes = given.array<const float>("planes", {kAny, s.dimension, s.padded_rows});
    s.planes = planes.data, s.bits = planes.shape[0];
    s.offsets = given.array<const float>("offsets", {s.bits, s.padded_rows}).data;
    s.multipliers = given.array<const double>("multipliers", {s.bits, s.padded_rows}).data;
    s.salts = given.array<const double>("salts", {s.padded_rows}).data;
    const auto is_residue = [](double value) { return value >= 0 && value < 0x1p31 && value == std::floor(value); };
    require(std::all_of(s.multipliers, s.multipliers + s.bits * s.padded_rows, is_residue) &&
                std::all_of(s.salts, s.salts + s.padded_rows, is_residue),
            "multipliers and salts", "must be integers of 31 bits");
    const auto is_unit = [](float value) { return std::abs(value) <= 1; };
    require(std::all_of(s.planes, s.planes + s.bits * s.dimension * s.padded_rows, is_unit) &&
                std::all_of(s.offsets, s.offsets + s.bits * s.padded_rows, is_unit),
            "planes and offsets", "must be from -1 to 1");
    s.plane_scale = given.real("plane_scale"), s.width = given.real("width");
    require(s.plane_scale > 0 && s.width > 0, "plane_scale and width", "must be above 0");
    map->work = s.dimension * s.features + s.rows * (s.bits * s.dimension + s.outputs);
    map->apply = [&form = chosen_form(call), s](const float* x, float* y) { return form.query_sketch(s, x, y); };
    return as_function(std::move(map));
}

static const Offered offered{
    method<py_make_spinner>("make_spinner"),
    method<py_make_sketch>("make_sketch"),
};

}  // namespace alsh
