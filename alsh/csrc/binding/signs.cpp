// The search by sign codes, from Python.
#include <vector>

#include "binding/capsules.hpp"
#include "binding/functions.hpp"
#include "binding/sign_codes.hpp"

namespace alsh {
namespace {

struct HeldCodes {
    static constexpr char kName[] = "hold_signs";
    HeldBuffers arrays;
    std::vector<Size> first_blocks{0}, sizes;
    SignCodes codes;
    const float *rows, *bias;
};

}  // namespace

PyObject* py_hold_signs(const Arguments& call) {
    auto held = std::make_unique<HeldCodes>();
    const Arguments given(call.object("parts"), "parts", held->arrays);
    SignCodes& codes = held->codes;
    const auto centroids = given.array<const float>("centroids", {kAny, kAny});
    codes.centroids = centroids.data, codes.buckets = centroids.shape[0], codes.features = centroids.shape[1];
    codes.anchor = given.array<const float>("anchor", {codes.features}).data;
    codes.centroid_bias = given.array<const float>("centroid_bias", {codes.buckets}).data;
    read_query_map(given, codes);
    const std::int64_t* sizes = given.array<const std::int64_t>("sizes", {codes.buckets}).data;
    held->sizes.assign(sizes, sizes + codes.buckets);
    codes.rows = 0;
    for (Size size : held->sizes) {
        require(size >= 0 && size < (1 << 30) - codes.rows, "sizes", "holds a count out of range");
        codes.rows += size;
        held->first_blocks.push_back(held->first_blocks.back() + divide_up(size, kBlockRows));
    }
    codes.sizes = held->sizes.data(), codes.first_blocks = held->first_blocks.data();
    const Size blocks = held->first_blocks.back();
    codes.blocks = read_blocks(given, "blocks", blocks, codes);
    codes.members = given.optional<const std::int32_t>("members", {blocks * kBlockRows});
    require(codes.members || codes.buckets == 1, "members", "must be given with buckets");
    held->rows = given.optional<const float>("rows", {codes.rows, codes.features});
    held->bias = given.optional<const float>("bias", {codes.rows});
    return as_capsule(std::move(held));
}

// False if a query is not finite.
PyObject* py_search_signs(const Arguments& given) {
    const auto& held = from_capsule<HeldCodes>(given.object("codes"), "codes");
    const SignCodes& codes = held.codes;
    SignSearch s;
    const auto queries = given.array<const float>("queries", {kAny, codes.features});
    s.queries = queries.data, s.count = queries.shape[0], s.metric = metric_of(given);
    s.candidates = given.integer("candidates", 1, codes.rows), s.top = given.integer("top", 1, INT32_MAX);
    s.probes = given.integer("probes", 1, codes.buckets);
    s.rows = given.flag("exact") ? held.rows : nullptr, s.bias = held.bias;
    s.found = given.optional<std::int64_t>("found", {s.count, s.top});
    s.scores = s.found ? given.array<float>("scores", {s.count, s.top}).data : nullptr;
    s.compared = given.optional<std::int64_t>("compared", {s.count});
    s.outputs = given.optional<float>("outputs", {s.count, codes.rows});
    require(!s.outputs || !codes.members, "outputs", "need the rows in their own order");
    bool finite = true;
    Py_DECREF(without_gil(given, [&](const Form& form, int threads) { return search_signs(form, codes, s, threads, finite); }));
    return PyBool_FromLong(finite);
}

static const Offered offered{
    method<py_hold_signs>("hold_signs"),
    method<py_search_signs>("search_signs"),
};

}  // namespace alsh
