#include <cmath>
#include <numeric>
#include <optional>

#include "common/parallel.hpp"
#include "isa/forms.hpp"

namespace alsh {
namespace {

constexpr float kInfinity = __builtin_inff();
constexpr Size kBytesWorthSharing = 1 << 19;  // of codes, for one pass on several threads

Size whole_blocks(Size count) { return divide_up(count, kBlockRows) * kBlockRows; }

// Up to kQueriesToAPass queries on their way through the search, in one thread's scratch memory.
class Pass {
public:
    Pass(const Form& form, const SignCodes& codes, const SignSearch& search, Size most)
        : kernels_(form.signs), codes_(codes), search_(search), stride_(whole_blocks(codes.features)) {
        const Size slots = blocks() * kBlockRows, places = std::max(slots, whole_blocks(codes.buckets));
        vectors_ = scratch<float>(Slot::first, 2 * most * stride_ + most * places);
        best_ = scratch<Scored>(Slot::second, places + codes.buckets);
        buckets_ = best_ + places;
        scanned_ = scratch<Size>(Slot::third, blocks());
        auto* tables = scratch<std::uint8_t>(Slot::band, most * 4 * codes.bits);
        for (Size q = 0; q < most; ++q) {
            queries_[q].tables = tables + q * 4 * codes.bits;
            queries_[q].estimates = vectors_ + 2 * most * stride_ + q * places;
        }
    }

    Size blocks() const { return codes_.first_blocks[codes_.buckets]; }

    bool start(Size first, Size count) {
        first_ = first, count_ = count;
        for (Size q = 0; q < count; ++q) {
            const float* given = search_.queries + (first + q) * codes_.features;
            const float scale = search_.metric == Metric::cosine ? inverse_norm(given) : 1;
            float *whole = query(q), *rest = centred(q);
            for (Size f = 0; f < codes_.features; ++f) whole[f] = given[f] * scale, rest[f] = whole[f] - codes_.anchor[f];
            std::fill(rest + codes_.features, rest + stride_, 0.f);
            if (!kernels_.prepare(codes_, rest, queries_[q])) return false;
            for (Size b = 0; b < codes_.buckets; ++b) buckets_[b].place = b;
            kernels_.score(rest, codes_.centroids, codes_.features, false, buckets_, codes_.buckets);
            queries_[q].shift = buckets_[0].score;
        }
        return true;
    }

    // With one bucket: one of `shares` parts of the blocks, for all the queries together.
    void scan_share(Size share, Size shares) {
        const Size first = blocks() * share / shares, last = blocks() * (share + 1) / shares;
        kernels_.scan(codes_, first, last, queries_, count_, first * kBlockRows);
        std::iota(scanned_ + first, scanned_ + last, first);
    }

    // For one query. Returns the number of blocks scanned.
    Size scan_nearest_buckets() {
        float* closeness = queries_[0].estimates;
        for (Size b = 0; b < codes_.buckets; ++b)
            closeness[b] = codes_.sizes[b] ? buckets_[b].score + codes_.centroid_bias[b] : -kInfinity;
        std::fill(closeness + codes_.buckets, closeness + whole_blocks(codes_.buckets), -kInfinity);
        Size chosen = 0, rows = 0, done = 0;
        for (Size probes = search_.probes, before = -1; rows < search_.candidates && chosen > before; probes *= 2) {
            before = chosen, chosen = choose(closeness, whole_blocks(codes_.buckets), probes), rows = 0;
            for (Size i = 0; i < chosen; ++i) rows += codes_.sizes[best_[i].place];
        }
        for (Size i = 0; i < chosen; ++i) {
            const Size b = best_[i].place, first = codes_.first_blocks[b], count = codes_.first_blocks[b + 1] - first;
            queries_[0].shift = buckets_[b].score;
            kernels_.scan(codes_, first, first + count, queries_, 1, done * kBlockRows);
            std::iota(scanned_ + done, scanned_ + done + count, first);
            done += count;
        }
        return done;
    }

    void finish(Size blocks) {
        for (Size q = 0; q < count_; ++q) {
            const Size count = as_rows(choose(queries_[q].estimates, blocks * kBlockRows, search_.candidates));
            if (search_.rows) rescore(q, count);
            const Size top = std::min(search_.top, count);
            std::nth_element(best_, best_ + top, best_ + count);
            std::sort(best_, best_ + top);
            write(q, count, top);
        }
    }

private:
    float* query(Size q) const { return vectors_ + 2 * q * stride_; }
    float* centred(Size q) const { return query(q) + stride_; }

    float inverse_norm(const float* x) const {
        double square = 0;
        for (Size f = 0; f < codes_.features; ++f) square += double(x[f]) * x[f];
        return 1 / std::max(std::sqrt(square), 1e-30);
    }

    // Leaves the largest values in `best_`, in no order, and returns their number.
    Size choose(const float* values, Size count, Size wanted) {
        const Size found = kernels_.gather_best(values, count, wanted, best_);
        if (found > wanted) std::nth_element(best_, best_ + wanted, best_ + found);
        return std::min(found, wanted);
    }

    // The members may come from a file, so each is checked before a row is read.
    Size as_rows(Size count) {
        Size kept = 0;
        for (Size i = 0; i < count; ++i) {
            const Size slot = scanned_[best_[i].place / kBlockRows] * kBlockRows + best_[i].place % kBlockRows;
            const Size row = codes_.members ? codes_.members[slot] : slot;
            if (row >= 0 && row < codes_.rows) best_[kept++] = {best_[i].score, std::int32_t(row)};
        }
        return kept;
    }

    void rescore(Size q, Size count) {
        kernels_.score(query(q), search_.rows, codes_.features, search_.metric == Metric::l2, best_, count);
        for (Scored* item = best_; item < best_ + count; ++item) {
            if (search_.bias) item->score += search_.bias[item->place];
            if (std::isnan(item->score)) item->score = -kInfinity;  // sorting needs an order
        }
    }

    void write(Size q, Size count, Size top) const {
        const Size at = first_ + q;
        if (search_.compared) search_.compared[at] = count;
        for (Size i = 0; search_.found && i < search_.top; ++i) {
            const float score = i < top ? best_[i].score : NAN;
            search_.found[at * search_.top + i] = i < top ? best_[i].place : -1;
            search_.scores[at * search_.top + i] = search_.metric == Metric::l2 ? std::sqrt(std::abs(score)) : score;
        }
        if (!search_.outputs) return;
        float* outputs = search_.outputs + at * codes_.rows;
        kernels_.cap(queries_[q].estimates, outputs, codes_.rows, top ? std::nextafter(best_[top - 1].score, -kInfinity) : kInfinity);
        for (Size i = 0; i < count; ++i) outputs[best_[i].place] = best_[i].score;
    }

    const ScanKernels& kernels_;
    const SignCodes& codes_;
    const SignSearch& search_;
    Size stride_, first_ = 0, count_ = 0, *scanned_;
    float* vectors_;
    Scored *best_, *buckets_;
    ScanQuery queries_[kQueriesToAPass];
};

// Too few queries to share out, so the threads share the blocks.
bool search_together(const Form& form, const SignCodes& codes, const SignSearch& search, int threads, bool& finite) {
    std::optional<Pass> pass;
    bool done = true;
    const auto on_first = [&](int thread, const auto& work) {
        try {
            if (thread == 0) work();
        } catch (const std::bad_alloc&) {
            done = false;
        }
    };
    on_each_thread(threads, [&](int thread, int team) {
        on_first(thread, [&] { finite = pass.emplace(form, codes, search, search.count).start(0, search.count); });
        if (team > 1) openmp.barrier();
        const bool ready = done && finite;
        if (ready) pass->scan_share(thread, team);
        if (team > 1) openmp.barrier();
        if (ready) on_first(thread, [&] { pass->finish(pass->blocks()); });
    });
    return done;
}

}  // namespace

bool search_signs(const Form& form, const SignCodes& codes, const SignSearch& search, int threads, bool& finite) {
    const bool is_flat = codes.buckets == 1;
    if (is_flat && search.count <= kQueriesToAPass && codes.first_blocks[1] * codes.block_bytes() > kBytesWorthSharing)
        return search_together(form, codes, search, threads, finite);
    std::atomic<bool> all_finite{true};
    const bool done = in_parallel(search.count, threads, [&](Size first, Size last) {
        const Size most = is_flat ? std::min(kQueriesToAPass, last - first) : 1;
        Pass pass(form, codes, search, most);
        for (; first < last; first += most) {
            if (!pass.start(first, std::min(most, last - first))) return void(all_finite = false);
            if (is_flat) pass.scan_share(0, 1);
            pass.finish(is_flat ? pass.blocks() : pass.scan_nearest_buckets());
        }
    });
    finite = all_finite;
    return done;
}

}  // namespace alsh
