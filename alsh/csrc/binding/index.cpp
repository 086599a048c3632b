// LSHIndex's kernels, from Python. For a search, all but the queries is checked once.
#include <algorithm>

#include "binding/capsules.hpp"
#include "binding/functions.hpp"
#include "binding/sign_codes.hpp"
#include "common/parallel.hpp"
#include "hashing/index_search.hpp"

namespace alsh {
namespace {

struct HeldIndex {
    static constexpr char kName[] = "hold_index";
    HeldBuffers arrays;
    const Form* form;
    IndexParts index;
    IndexSearch search;
    std::vector<std::uint8_t> has_allowed_copy;
};

void read_fit(const Arguments& given, IndexParts& index) {
    SignCodes& codes = index.codes;
    index.metric = metric_of(given);
    const auto centroids = given.array<const float>("centroids", {kAny, kAny});
    index.centroids = centroids.data, index.buckets = centroids.shape[0], codes.features = centroids.shape[1];
    index.anchor = given.array<const float>("anchor", {codes.features}).data;
    index.lengths = given.array<const float>("lengths", {index.buckets}).data;
    read_query_map(given, codes);
    index.exact_signs = given.array<const float>("exact_signs", {index.buckets, codes.bits}).data;
    index.exact_leading = given.array<const float>("exact_leading", {index.buckets, kLeading}).data;
    if (const Size blocks = divide_up(index.buckets - 1, kBlockRows)) index.router = read_blocks(given, "router", blocks, codes);
}

void read_buckets(const Arguments& given, IndexParts& index) {
    const auto members = given.array<const std::int32_t>("members", {kAny, kBlockRows});
    const Size blocks = members.shape[0];
    index.members = members.data, index.codes.blocks = read_blocks(given, "blocks", blocks, index.codes);
    index.first_blocks = given.array<const std::int64_t>("first_blocks", {index.buckets}).data;
    index.sizes = given.array<const std::int64_t>("sizes", {index.buckets}).data;
    index.has_empty_buckets = std::count(index.sizes, index.sizes + index.buckets - 1, 0);
    for (Size b = 0, slots = 0; b < index.buckets; ++b) {
        const Size first = index.first_blocks[b], size = index.sizes[b];
        require(size >= 0 && size < INT32_MAX - kBlockRows - slots, "sizes", "holds a count out of range");
        require(first >= 0 && first <= blocks - divide_up(size, kBlockRows), "first_blocks", "is out of range");
        slots += size + kBlockRows;
    }
}

void read_rows(const Arguments& given, IndexParts& index) {
    const auto vectors = given.array<const float>("vectors", {kAny, index.codes.features});
    index.vectors = vectors.data, index.rows = vectors.shape[0], index.version = given.integer("version", 0, PY_SSIZE_T_MAX);
    index.inverse_norms = given.array<const float>("inverse_norms", {index.rows}).data;
    index.ids = given.array<const std::int64_t>("ids", {index.rows}).data;
    index.removed_at = given.array<const std::int64_t>("removed_at", {index.rows}).data;
    index.earlier = given.array<const std::int32_t>("earlier", {index.rows}).data;
}

PyObject* py_hold_index(const Arguments& call) {
    auto held = std::make_unique<HeldIndex>();
    const Arguments given(call.object("parts"), "parts", held->arrays);
    held->form = &chosen_form(call);
    read_fit(given, held->index), read_buckets(given, held->index), read_rows(given, held->index);
    IndexSearch& search = held->search;
    search.top = given.integer("top", 1, INT32_MAX), search.candidates = given.integer("candidates", search.top, INT32_MAX);
    search.probes = given.integer("probes", 1, held->index.buckets), search.margin = given.real("margin");
    search.least_slots = given.integer("least_slots", 0, PY_SSIZE_T_MAX), search.extends = given.flag("extends");
    search.allowed = given.optional<const bool>("allowed", {held->index.rows});
    if (search.allowed) {
        std::vector<std::uint8_t>& any = held->has_allowed_copy;
        any.resize(held->index.rows + 1);
        for (Size row = 0; row < held->index.rows; ++row) {
            const Size before = held->index.copy_before(row);
            any[row] = search.allowed[row] | (before >= 0 && any[before]);
        }
        search.has_allowed_copy = any.data();
    }
    return as_capsule(std::move(held));
}

struct PythonError {};  // Python's own exception is set

using Owned = std::unique_ptr<PyObject, void (*)(PyObject*)>;

Owned owned(PyObject* object) {
    if (!object) throw PythonError{};
    return {object, Py_DecRef};
}

// Its format is known, and NumPy would take long to describe it.
template <class T>
T* new_array(PyObject* empty, PyObject* shape, PyObject* type, Size count, HeldBuffers& arrays, PyObject* results, int place) {
    Owned array = owned(PyObject_CallFunctionObjArgs(empty, shape, type, nullptr));
    Py_buffer& view = arrays.views.emplace_front();
    if (PyObject_GetBuffer(array.get(), &view, PyBUF_WRITABLE) != 0) throw PythonError{};
    require(view.len == count * Size(sizeof(T)), "empty", "gave the wrong size");
    PyTuple_SetItem(results, place, array.release());
    return static_cast<T*>(view.buf);
}

PyObject* search(PyObject* const* given) {
    const auto& held = from_capsule<HeldIndex>(given[0], "held");
    PyObject *empty = given[1], *int64 = given[2], *float32 = given[3], *thread_count = given[4];
    const bool counts = given[6] == Py_True;
    HeldBuffers arrays;
    IndexQueries queries{};
    if (PyObject_Size(given[5]) != 0) {
        const auto [data, shape] = arrays.hold<const float>(given[5], "queries", {kAny, held.index.codes.features});
        queries.queries = data, queries.count = shape[0];
    }
    const Size size = queries.count * held.search.top;
    const Owned shape = owned(Py_BuildValue("nn", queries.count, held.search.top));
    Owned results = owned(PyTuple_New(2 + counts));
    queries.scores = new_array<float>(empty, shape.get(), float32, size, arrays, results.get(), 0);
    queries.ids = new_array<std::int64_t>(empty, shape.get(), int64, size, arrays, results.get(), 1);
    if (counts) queries.compared = new_array<std::int64_t>(empty, PyTuple_GetItem(shape.get(), 0), int64, queries.count, arrays, results.get(), 2);
    const long threads = queries.count > 1 ? PyLong_AsLong(owned(PyObject_CallNoArgs(thread_count)).get()) : 1;
    require(threads >= 1 && threads <= 4096, "threads", "must be from 1 to 4096");
    bool finite = true;
    PyThreadState* state = PyEval_SaveThread();
    const bool done = search_index(*held.form, held.index, held.search, queries, threads, finite);
    PyEval_RestoreThread(state);
    if (!done) throw std::bad_alloc();
    require(finite, "a query", "holds NaN or infinite values, or is so long that its scores would overflow float32");
    return results.release();
}

// (held, numpy.empty, int64, float32, a function for the number of threads, queries, whether to count).
// Gives the scores, the ids, and if asked how many rows were compared. The arguments go by position,
// and the results are made here, because Python's share of one query's time would be a fifth.
PyObject* py_search_index(PyObject*, PyObject* const* given, Py_ssize_t count) {
    return raising([&]() -> PyObject* {
        require(count == 7, "search_index", "takes seven arguments");
        try {
            return search(given);
        } catch (const PythonError&) {
            return nullptr;
        }
    });
}

PyObject* py_encode_residuals(const Arguments& given) {
    const auto centres = given.array<const float>("centres", {kAny, kAny});
    const Size buckets = centres.shape[0], features = centres.shape[1];
    const auto mapped = given.array<const float>("mapped", {kAny, kAny});
    const Size count = mapped.shape[0], columns = mapped.shape[1], bits = columns - kLeading, bytes = bits / 8 + 2 * kLeading + 8;
    require(bits > 0 && bits % 16 == 0, "mapped", "needs 24, 40, 56, ... columns");
    const BucketFrames frames{centres.data, given.array<const float>("towards", {buckets, features}).data,
                              given.array<const float>("mapped_centres", {buckets, columns}).data,
                              given.array<const float>("mapped_exact_at", {buckets, columns}).data,
                              features, bits, given.flag("by_distance")};
    const float* vectors = given.array<const float>("vectors", {count, features}).data;
    const std::int32_t* homes = given.array<const std::int32_t>("homes", {count, 2}).data;
    for (Size i = 0; i < 2 * count; ++i) require(homes[i] >= 0 && homes[i] < buckets, "homes", "holds a bucket out of range");
    std::uint8_t* records = given.array<std::uint8_t>("records", {count, 2, bytes}).data;
    return without_gil(given, [&](const Form& form, int threads) {
        return in_parallel(count, threads, [&](Size first, Size last) {
            for (Size i = 2 * first; i < 2 * last; ++i)
                if (i % 2 == 0 || homes[i] != homes[i - 1])
                    form.signs.encoding.encode(frames, homes[i], vectors + i / 2 * features, mapped.data + i / 2 * columns, records + i * bytes);
        });
    });
}

PyObject* py_two_buckets(const Arguments& given) {
    const auto [centroids, shape] = given.array<const float>("centroids", {kAny, kAny});
    const Centroids of{centroids, given.array<const float>("apart", {shape[0], shape[0]}).data, shape[0], shape[1]};
    const auto vectors = given.array<const float>("vectors", {kAny, of.features});
    const Size count = vectors.shape[0];
    float* closeness = given.array<float>("closeness", {count, of.count}).data;
    std::int32_t* homes = given.array<std::int32_t>("homes", {count, 2}).data;
    return without_gil(given, [&](const Form& form, int threads) {
        return in_parallel(count, threads, [&](Size first, Size last) {
            for (Size i = first; i < last; ++i)
                form.signs.encoding.two_buckets(of, vectors.data + i * of.features, closeness + i * of.count, homes + 2 * i);
        });
    });
}

const Offered offered{
    method<py_hold_index>("hold_index"),
    method<py_encode_residuals>("encode_residuals"),
    method<py_two_buckets>("two_buckets"),
    {"search_index", PyCFunction(reinterpret_cast<void (*)()>(py_search_index)), METH_FASTCALL, nullptr},
};

}  // namespace
}  // namespace alsh
