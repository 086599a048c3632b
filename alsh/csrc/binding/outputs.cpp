// A wide layer's bounded outputs, from Python.
#include <vector>

#include "binding/functions.hpp"
#include "outputs/bounds.hpp"

namespace alsh {
namespace {

constexpr struct {
    const char* name;
    WeightType type;
} kTypes[] = {{"float32", WeightType::float32}, {"bfloat16", WeightType::bfloat16}, {"float16", WeightType::float16}};

// A 16-bit weight comes as int16.
WideLayer layer_of(const Arguments& given, Size rows, Size features) {
    require(rows < 1 << 30, "weight", "has too many rows");
    WideLayer layer{nullptr, given.one_of("type", kTypes).type, given.optional<const float>("bias", {rows}), rows, features};
    if (layer.type == WeightType::float32) layer.weight = given.array<const float>("weight", {rows, features}).data;
    else layer.weight = given.array<const std::int16_t>("weight", {rows, features}).data;
    return layer;
}

struct Call {
    WideLayer layer;
    Size inputs;
    BoundedRow first;

    explicit Call(const Arguments& given) {
        const auto queries = given.array<const float>("queries", {kAny, kAny});
        const auto values = given.array<float>("values", {inputs = queries.shape[0], kAny});
        layer = layer_of(given, values.shape[1], queries.shape[1]);
        first = {queries.data, values.data, given.array<bool>("exact", {inputs, layer.rows}).data};
    }

    BoundedRow row(Size i) const { return {first.input + i * layer.features, first.values + i * layer.rows, first.exact + i * layer.rows}; }
};

}  // namespace

// Bounds every output, and makes each input's `first` largest exact. Returns how many it scored, or
// None if the errors are not finite.
PyObject* py_bound_outputs(const Arguments& given) {
    const Call call(given);
    const Size rows = call.layer.rows, first = given.integer("first", 1, INT32_MAX);
    const float* estimates = given.array<const float>("estimates", {call.inputs, rows}).data;
    const auto sample = given.array<const std::int64_t>("sample", {kAny});
    const ErrorModel errors{given.array<const float>("scales", {rows}).data, sample.data, sample.shape[0]};
    for (Size i = 0; i < errors.sampled; ++i) require(sample.data[i] >= 0 && sample.data[i] < rows, "sample", "holds a row out of range");
    const float margin = given.real("margin");
    bool finite = true;
    Size scored = 0;
    Py_DECREF(without_gil(given, [&](const Form& form, int) {
        for (Size i = 0; finite && i < call.inputs; ++i) finite = bound_outputs(form, call.layer, call.row(i), estimates + i * rows, errors, margin);
        for (Size i = 0; finite && i < call.inputs; ++i) {
            const BoundedRow row = call.row(i);
            scored += score_open(form, call.layer, row, row.values, rows, bar_of_the_best(row.values, row.exact, rows, 0), first);
        }
        return true;
    }));
    if (!finite) Py_RETURN_NONE;
    return PyLong_FromSsize_t(scored);
}

// Makes exact, for each input, at most `most` of the outputs whose scores could be among the `best`.
// Returns how many it scored, or None, without scoring any, if that would be more than `budget`.
PyObject* py_score_outputs(const Arguments& given) {
    const Call call(given);
    const auto scores = given.array<const float>("scores", {call.inputs, kAny});
    const Size stride = scores.shape[1], count = std::min(stride, call.layer.rows);
    const Size best = given.integer("best", 0, INT32_MAX), most = given.integer("most", 1, INT32_MAX);
    const Size budget = given.integer("budget", 0, PY_SSIZE_T_MAX);
    Size wanted = 0, scored = 0;
    Py_DECREF(without_gil(given, [&](const Form& form, int) {
        std::vector<float> bars(call.inputs);
        for (Size i = 0; i < call.inputs; ++i) {
            bars[i] = bar_of_the_best(scores.data + i * stride, call.row(i).exact, count, best);
            wanted += std::min(most, count_open(scores.data + i * stride, call.row(i).exact, count, bars[i]));
        }
        for (Size i = 0; wanted && wanted <= budget && i < call.inputs; ++i)
            scored += score_open(form, call.layer, call.row(i), scores.data + i * stride, count, bars[i], most);
        return true;
    }));
    if (wanted > budget) Py_RETURN_NONE;
    return PyLong_FromSsize_t(scored);
}

PyObject* py_row_products(const Arguments& given) {
    const auto vector = given.array<const float>("vector", {kAny});
    const auto products = given.array<float>("products", {kAny});
    const WideLayer layer = layer_of(given, products.shape[0], vector.shape[0]);
    return without_gil(given, [&](const Form& form, int threads) { return score_every_row(form, layer, vector.data, products.data, threads); });
}

static const Offered offered{
    method<py_row_products>("row_products"),
    method<py_bound_outputs>("bound_outputs"),
    method<py_score_outputs>("score_outputs"),
};

}  // namespace alsh
