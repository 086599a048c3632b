// The best rows so far, from scans whose estimates say which rows deserve an exact score.
#pragma once

#include <algorithm>
#include <vector>

#include "isa/forms.hpp"

namespace alsh {

constexpr float kMinusInfinity = -__builtin_inff();

// `Source` has row_of(slot), which is -1 for none, and score(items, count).
template <class Source>
class Shortlist {
public:
    Shortlist(const ScanKernels& kernels, const Source& source, std::vector<Scored>& room)
        : best(room), kernels_(kernels), source_(source) {}

    // The best `top` at most, in no order.
    std::vector<Scored>& best;
    Size compared = 0;

    // Scores the rows of the `candidates` best estimates. `twice` says that a row may have two slots.
    void start(const float* estimates, Size slots, Size top, Size candidates, bool twice) {
        top_ = top, best.clear(), compared = 0;
        if (!slots) return;
        items_ = scratch<Scored>(Slot::second, 2 * slots);
        for (Size wanted = twice ? candidates * 3 / 2 : candidates; compared < candidates; wanted *= 2) {
            const Size found = kernels_.gather_best(estimates, slots, wanted, items_);
            compared = distinct_rows(0, found);
            if (found < wanted) break;
        }
        if (compared > candidates) kernels_.select(items_, compared, candidates), compared = candidates;
        source_.score(items_, compared);
        keep(items_, compared);
    }

    // After `start`, with the same estimates: scores each other row whose estimate could still win.
    void complete(const float* estimates, Size slots) {
        if (Size(best.size()) == top_) score_hopeful(estimates, slots, compared);
    }

    // The same for the estimates of another scan. Returns how many of the best are new.
    Size extend(const float* estimates, Size slots) {
        const std::vector<Scored> before(best);
        items_ = scratch<Scored>(Slot::second, before.size() + slots);
        std::copy(before.begin(), before.end(), items_);
        score_hopeful(estimates, slots, before.size());
        return best.size() - std::count_if(before.begin(), before.end(), [&](Scored item) { return item.score >= bar_; });
    }

private:
    void score_hopeful(const float* estimates, Size slots, Size done) {
        constexpr Size kAtOnce = 16;
        const Size end = distinct_rows(done, done + kernels_.gather_from(estimates, slots, std::max(bar_, -3.4e38f), items_ + done));
        const Size step = std::max(kAtOnce, top_);
        if (end - done > step) std::sort(items_ + done, items_ + end);  // the bar may rise above the later ones
        for (; done < end && items_[done].score >= bar_; done += step) {
            const Size count = std::min(step, end - done);
            source_.score(items_ + done, count);
            keep(items_ + done, count), compared += count;
        }
    }

    void keep(const Scored* items, Size count) {
        best.insert(best.end(), items, items + count);
        if (Size(best.size()) > top_) kernels_.select(best.data(), best.size(), top_), best.resize(top_);
        bar_ = Size(best.size()) < top_ ? kMinusInfinity : -kMinusInfinity;
        for (Scored item : best) bar_ = std::min(bar_, item.score);
    }

    // Turns the slots from `done` on into rows that are not yet among the items. Returns the new end.
    Size distinct_rows(Size done, Size end) {
        if (end == done) return end;
        for (Size i = done; i < end; ++i) items_[i].place = source_.row_of(items_[i].place);
        const int bits = 64 - __builtin_clzll(4 * end);
        auto* table = scratch<std::int32_t>(Slot::third, Size(1) << bits);
        std::fill_n(table, Size(1) << bits, -1);
        Size kept = 0;
        for (Size i = 0; i < end; ++i) {
            const Scored item = items_[i];
            if (item.place < 0) continue;
            Size at = item.place * 0x9E3779B97F4A7C15ull >> (64 - bits);
            while (table[at] >= 0 && items_[table[at]].place != item.place) at = (at + 1) & ((Size(1) << bits) - 1);
            if (table[at] < 0) table[at] = kept, items_[kept++] = item;
            else if (table[at] >= done) items_[table[at]].score = std::max(items_[table[at]].score, item.score);
        }
        return kept;
    }

    const ScanKernels& kernels_;
    const Source source_;
    Scored* items_ = nullptr;
    Size top_ = 0;
    float bar_ = kMinusInfinity;  // the worst of the best, once there are enough
};

}  // namespace alsh
