// Threads, borrowed from the OpenMP runtime that PyTorch has loaded. A compiler's own runtime may be
// another one, and two pools of spinning threads slow each other down. alsh.runtime has its own.
#pragma once

#include <algorithm>
#include <atomic>
#include <new>
#include <stdexcept>

#include "common/own_team.hpp"
#include "common/scratch.hpp"

namespace alsh {

// GCC's entry points, which LLVM's and Intel's runtimes have too. Without them there is one thread.
struct OpenMp {
    void (*parallel)(void (*)(void*), void*, unsigned threads, unsigned flags) = nullptr;
    void (*barrier)() = nullptr;
    int (*thread)() = nullptr;
    int (*threads)() = nullptr;
};
inline OpenMp openmp;

// Calls work(thread, threads) on each thread of a team, which may be smaller than asked. It must not throw.
template <class Work>
void on_each_thread(int threads, const Work& work) {
    if (threads == 1 || !(uses_own_team || openmp.parallel)) {
        work(0, 1);
        return release_large_scratch();
    }
    if (uses_own_team) {
        const auto start = [](const void* shared, Size thread, Size team) {
            uses_own_team = true;
            (*static_cast<const Work*>(shared))(thread, team);
            release_large_scratch();
        };
        return run_own_team(threads, start, &work);
    }
    const auto start = [](void* shared) {
        (*static_cast<Work*>(shared))(openmp.thread(), openmp.threads());
        release_large_scratch();
    };
    openmp.parallel(start, const_cast<Work*>(&work), threads, 0);
}

// Within `on_each_thread`, for a team of two or more.
inline void wait_for_team() { uses_own_team ? own_team_barrier() : openmp.barrier(); }

// Calls work(begin, end) on one even share of [0, count) per thread. False if memory ran out.
template <class Work>
bool in_parallel(Size count, int threads, const Work& work) {
    std::atomic<bool> done{true};
    // All threads or one: a smaller team would make the runtime drop idle threads.
    on_each_thread(count > 1 ? threads : 1, [&](Size thread, Size team) {
        const Size shares = std::min(team, count);
        try {
            if (thread < shares) work(count * thread / shares, count * (thread + 1) / shares);
        } catch (const std::bad_alloc&) {
            done = false;
        } catch (const std::length_error&) {
            done = false;
        }
    });
    return done;
}

}  // namespace alsh
