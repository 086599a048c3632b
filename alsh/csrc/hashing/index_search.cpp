#include "hashing/index_search.hpp"

#include <cmath>
#include <vector>

#include "common/parallel.hpp"
#include "hashing/shortlist.hpp"

namespace alsh {
namespace {

constexpr float kSignError = 0.3634f;  // 1 - 2 / pi: the share of a code's squared length that is error
constexpr float kRouterMargin = 0.5f;
constexpr Size kFewestRouted = 8;
constexpr Size kFewestWatched = 10;  // of the best rows, to tell whether further buckets still pay

// Kept with its thread, so that a call with one query allocates nothing.
struct Lists {
    std::vector<Scored> buckets, rows;
    std::vector<ListedBlock> terms, listed;
    std::vector<std::uint64_t> masks;
    std::vector<bool> is_listed;
};

// Answers one query after another, in one thread's scratch memory.
class Searcher {
public:
    Searcher(const Form& form, const IndexParts& index, const IndexSearch& search, Lists& lists)
        : kernels_(form.signs), index_(index), search_(search), features_(index.codes.features), common_(index.buckets - 1),
          buckets_(kernels_, {*this}, lists.buckets), rows_(kernels_, {*this}, lists.rows), terms_(lists.terms),
          listed_(lists.listed), masks_(lists.masks), is_listed_(lists.is_listed) {
        const Size stride = divide_up(features_, kWidestVector) * kWidestVector, columns = index.codes.columns();
        query_ = scratch<float>(Slot::band, 2 * stride + columns + index.codes.bits);
        centred_ = query_ + stride, scan_.mapped = centred_ + stride;
        scan_.tables = reinterpret_cast<std::uint8_t*>(scan_.mapped + columns);
        std::fill(centred_ + features_, centred_ + stride, 0.f);
    }

    bool answer(const IndexQueries& all, Size at) {
        if (!start(all.queries + at * features_)) return false;
        Size probes = search_.probes;
        const bool extends = search_.extends && common_;
        route(probes);
        Size allowed = list(&common_bucket_, 1), done = 0;
        for (Size until = extends ? divide_up(probes, 2) : probes;; until = probes) {
            allowed += list_routed(until), done = until;
            if (allowed >= search_.least_slots || is_exhausted(done)) break;
            if (done == probes) route(probes *= 2);
        }
        scan_buckets();
        rows_.start(scan_.estimates, slots(), extends ? std::max(search_.top, kFewestWatched) : search_.top, search_.candidates, common_);
        if (search_.margin > 0) rows_.complete(scan_.estimates, slots());
        // The buckets double for as long as the latest half brings more than a tenth of the best rows.
        for (bool pays = extends; pays && !is_exhausted(done); done = probes) {
            if (done == probes) route(probes *= 2);
            listed_.clear(), masks_.clear();
            list_routed(probes);
            scan_buckets();
            pays = 10 * rows_.extend(scan_.estimates, slots()) > Size(rows_.best.size());
        }
        if (all.compared) all.compared[at] = rows_.compared;
        write(all.ids + at * search_.top, all.scores + at * search_.top);
        return true;
    }

private:
    struct OfBuckets {
        const Searcher& of;
        Size row_of(Size slot) const { return slot < of.common_ ? slot : -1; }
        void score(Scored* items, Size count) const { of.score_exactly(of.index_.centroids, items, count); }
    };

    struct OfRows {
        const Searcher& of;

        Size row_of(Size slot) const {
            const Size row = of.index_.members[of.listed_[slot / kBlockRows].block * kBlockRows + slot % kBlockRows];
            return row < of.index_.rows ? row : -1;
        }

        void score(Scored* items, Size count) const {
            const float* inverse_norms = of.index_.metric == Metric::cosine ? of.index_.inverse_norms : nullptr;
            for (Size i = 0; inverse_norms && i < count; ++i) __builtin_prefetch(inverse_norms + items[i].place);
            of.score_exactly(of.index_.vectors, items, count);
            for (Size i = 0; inverse_norms && i < count; ++i) items[i].score *= inverse_norms[items[i].place];
        }
    };

    bool start(const float* given) {
        double parts[8] = {}, square = 0;
        Size f = 0;
        for (; f + 8 <= features_; f += 8)
            for (int i = 0; i < 8; ++i) parts[i] += double(given[f + i]) * given[f + i];
        for (; f < features_; ++f) square += double(given[f]) * given[f];
        for (double part : parts) square += part;
        if (!(square <= 1e36)) return false;
        const float scale = index_.metric == Metric::cosine ? 1 / std::max(std::sqrt(square), 1e-30) : 1;
        for (f = 0; f < features_; ++f) query_[f] = given[f] * scale;
        for (f = 0; f < features_; ++f) centred_[f] = query_[f] - index_.anchor[f];
        common_bucket_.place = common_;
        score_exactly(index_.centroids, &common_bucket_, 1);
        listed_.clear(), masks_.clear(), buckets_.best.clear(), is_listed_.assign(common_, false);
        return kernels_.prepare(index_.codes, centred_, scan_);
    }

    // Every score here is a product, or half a negated squared distance.
    void score_exactly(const float* rows, Scored* items, Size count) const {
        const bool by_distance = index_.metric == Metric::l2;
        kernels_.score(query_, rows, features_, by_distance, items, count);
        for (Scored* item = items; item < items + count; ++item)  // sorting needs an order
            item->score = std::isnan(item->score) ? kMinusInfinity : by_distance ? item->score / 2 : item->score;
    }

    // What each bucket adds to its rows' estimates. A margin makes them likely upper bounds.
    void find_terms(const Scored* buckets, Size count, float margin) {
        terms_.resize(count);
        for (Size i = 0; i < count; ++i) terms_[i] = {0, buckets[i].score * index_.lengths[buckets[i].place], 0};
        if (margin == 0) return;
        const Size bits = index_.codes.bits;
        Scored* apart = scratch<Scored>(Slot::gathered, count);
        std::copy_n(buckets, count, apart);
        kernels_.score(scan_.mapped, index_.exact_signs, bits, true, apart, count);
        for (Size i = 0; i < count; ++i) {
            // The errors of the signs, and of rounding each table's entries.
            terms_[i].base = margin * std::sqrt(-kSignError * apart[i].score + scan_.step * scan_.step * bits / 48);
            for (Size d = 0; d < kLeading; ++d) {  // the leading values have 8 bits
                const float gap = scan_.leading[d] - index_.exact_leading[apart[i].place * kLeading + d];
                terms_[i].shift += gap * gap / 256;
            }
        }
    }

    // Finds the nearest buckets that have rows, by the centroids' own codes.
    void route(Size probes) {
        if (!common_) return;
        const Size blocks = divide_up(common_, kBlockRows);
        find_terms(&common_bucket_, 1, kRouterMargin);
        terms_.resize(blocks, ListedBlock(terms_[0]));
        for (Size block = 0; block < blocks; ++block) terms_[block].block = block;
        SignCodes router = index_.codes;
        router.blocks = index_.router;
        scan(router, terms_);
        for (Size b = 0; index_.has_empty_buckets && b < common_; ++b)
            if (!index_.sizes[b]) scan_.estimates[b] = kMinusInfinity;
        const Size top = std::min(std::max(probes, kFewestRouted), common_), slots = blocks * kBlockRows;
        buckets_.start(scan_.estimates, slots, top, top + top / 8, false);
        buckets_.complete(scan_.estimates, slots);
        if (!router_tells_them_apart()) buckets_.start(scan_.estimates, slots, top, common_, false);
    }

    // It cannot, among the buckets of a cluster that lies far from the others.
    bool router_tells_them_apart() const {
        float worst_error = 0, lowest = -kMinusInfinity, highest = kMinusInfinity;
        for (Scored bucket : buckets_.best) {
            worst_error = std::max(worst_error, std::abs(bucket.score - scan_.estimates[bucket.place]));
            lowest = std::min(lowest, bucket.score), highest = std::max(highest, bucket.score);
        }
        return worst_error <= 2 * (highest - lowest);
    }

    bool is_exhausted(Size done) const { return done >= common_ || done > Size(buckets_.best.size()); }

    // Lists those of the `count` nearest buckets that are new. Returns how many of their slots are allowed.
    Size list_routed(Size count) {
        std::vector<Scored>& routed = buckets_.best;
        if (count < Size(routed.size())) kernels_.select(routed.data(), routed.size(), count);
        const auto end = std::partition(routed.begin(), routed.begin() + std::min<Size>(count, routed.size()),
                                        [&](Scored bucket) { return !is_listed_[bucket.place]; });
        for (auto bucket = routed.begin(); bucket < end; ++bucket) is_listed_[bucket->place] = true;
        return list(routed.data(), end - routed.begin());
    }

    Size list(const Scored* buckets, Size count) {
        find_terms(buckets, count, search_.margin);
        Size allowed = 0;
        for (Size i = 0; i < count; ++i) {
            const Size size = index_.sizes[buckets[i].place], first = index_.first_blocks[buckets[i].place];
            if (!search_.allowed) allowed += size;
            for (Size block = first; block < first + divide_up(size, kBlockRows); ++block) {
                if (search_.allowed) {
                    const std::uint64_t mask = allowed_slots(block);
                    if (!mask) continue;
                    masks_.push_back(mask), allowed += __builtin_popcountll(mask);
                }
                listed_.push_back({block, terms_[i].shift, terms_[i].base});
            }
        }
        return allowed;
    }

    std::uint64_t allowed_slots(Size block) const {
        std::uint64_t mask = 0;
        for (Size i = 0; i < kBlockRows; ++i) {
            const std::uint32_t row = index_.members[block * kBlockRows + i];
            mask |= std::uint64_t(search_.has_allowed_copy[std::min<Size>(row, index_.rows)]) << i;
        }
        return mask;
    }

    Size slots() const { return listed_.size() * kBlockRows; }

    void scan(const SignCodes& codes, const std::vector<ListedBlock>& blocks) {
        scan_.estimates = scratch<float>(Slot::first, blocks.size() * kBlockRows);
        kernels_.scan_listed(codes, blocks.data(), blocks.size(), scan_);
    }

    void scan_buckets() {
        scan(index_.codes, listed_);
        for (Size block = 0; block < Size(masks_.size()); ++block)
            for (std::uint64_t barred = ~masks_[block]; barred; barred &= barred - 1)
                scan_.estimates[block * kBlockRows + __builtin_ctzll(barred)] = kMinusInfinity;
    }

    // Each row stands for its earlier copies too. One with a code is itself never removed.
    void write(std::int64_t* ids, float* scores) {
        for (Scored item : rows_.best) __builtin_prefetch(index_.ids + item.place), __builtin_prefetch(index_.earlier + item.place);
        std::sort(rows_.best.begin(), rows_.best.end());
        Size written = 0;
        for (Scored item : rows_.best) {
            const float score = index_.metric == Metric::l2 ? std::sqrt(std::abs(2 * item.score)) : item.score;
            for (Size row = item.place; row >= 0 && written < search_.top; row = index_.copy_before(row))
                if (search_.allowed ? search_.allowed[row] : row == item.place || index_.removed_at[row] > index_.version)
                    ids[written] = index_.ids[row], scores[written++] = score;
        }
        std::fill(ids + written, ids + search_.top, -1);
        std::fill(scores + written, scores + search_.top, NAN);
    }

    const ScanKernels& kernels_;
    const IndexParts& index_;
    const IndexSearch& search_;
    const Size features_, common_;
    float *query_, *centred_;
    ScanQuery scan_{};
    Scored common_bucket_;
    Shortlist<OfBuckets> buckets_;
    Shortlist<OfRows> rows_;
    std::vector<ListedBlock>&terms_, &listed_;
    std::vector<std::uint64_t>& masks_;  // with a filter: each listed block's allowed slots
    std::vector<bool>& is_listed_;       // of each bucket
};

}  // namespace

bool search_index(const Form& form, const IndexParts& index, const IndexSearch& search, const IndexQueries& queries,
                  int threads, bool& finite) {
    std::atomic<bool> all_finite{true};
    const bool done = in_parallel(queries.count, threads, [&](Size first, Size last) {
        thread_local Lists lists;
        Searcher searcher(form, index, search, lists);
        for (; first < last; ++first)
            if (!searcher.answer(queries, first)) return void(all_finite = false);
    });
    finite = all_finite;
    return done;
}

}  // namespace alsh
