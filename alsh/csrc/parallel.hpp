// OpenMP, because PyTorch loads the same runtime: the two then share one pool of threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <new>
#include <stdexcept>

#include "engine.hpp"

namespace alsh {

// Calls work(begin, end) on one even share of [0, count) per thread. False if memory ran out.
template <class Work>
bool in_parallel(Size count, int threads, const Work& work) {
    const int shares = static_cast<int>(std::min<Size>(threads, count));
    std::atomic<bool> done{true};
    // Always the caller's thread count: a smaller team would make the runtime drop idle threads.
#pragma omp parallel for num_threads(threads) schedule(static, 1) if (shares > 1)
    for (int share = 0; share < shares; ++share) {
        try {
            work(count * share / shares, count * (share + 1) / shares);
        } catch (const std::bad_alloc&) {
            done = false;
        } catch (const std::length_error&) {
            done = false;
        }
    }
    return done;
}

inline Size divide_up(Size a, Size b) { return (a + b - 1) / b; }

}  // namespace alsh
