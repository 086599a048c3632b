// Runs a program's steps in one team of threads, and owns the threads' working memory.
#include "program.hpp"

#include <chrono>
#include <memory>
#include <vector>

#include "parallel.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace alsh {
namespace {

Share own_share() {
#ifdef _OPENMP
    return {omp_get_thread_num(), omp_get_num_threads()};
#else
    return {};
#endif
}

// The active weights and biases of one image, as `sparse` steps pack them.
void gather_active(const Step& all, Size image, const IndexList& channels, const IndexList& filters,
                   Size all_channels, Size all_filters, Size first, Size count, float* bias) {
    const Window& w = all.window;
    std::vector<std::int32_t> chosen(all.panel);
    for (Size f = 0; f < all.panel; ++f) {
        chosen[f] = filters.at(image, first + std::min(f, count - 1));
        bias[f] = all.bias[chosen[f]];
    }
    float* to = bias + all.panel;
    for (Size block = 0; block < channels.count; block += all.block) {
        for (Size tap = 0; tap < w.height * w.width; ++tap, to += all.block * all.panel) {
            for (Size c = block; c < std::min(block + all.block, channels.count); ++c) {
                const float* from = all.weights + (tap * all_channels + channels.at(image, c)) * all_filters;
                float* row = to + (c - block) * all.panel;
                for (Size f = 0; f < all.panel; ++f) row[f] = from[chosen[f]];
            }
        }
    }
}

}  // namespace

// It stays with its thread, because fresh pages cost as much as a small convolution.
void* scratch_bytes(Slot slot, Size bytes) {
    struct alignas(64) Line {
        char bytes[64];
    };
    struct Memory {
        std::unique_ptr<Line[]> lines;
        Size count = 0;
    };
    thread_local Memory slots[int(Slot::gathered) + 1];
    Memory& memory = slots[int(slot)];
    const Size lines = divide_up(bytes, sizeof(Line));
#ifdef __SANITIZE_ADDRESS__  // room left from a larger step would hide an overrun
    memory.count = -1;
#endif
    if (memory.count < lines) {
        memory.lines.reset(new Line[lines]);
        memory.count = lines;
    }
    return memory.lines.get();
}

bool run_steps(const Kernels& kernels, const Step* steps, Size count, double* seconds, int threads) {
    using Clock = std::chrono::steady_clock;
    std::atomic<bool> done{true};
    std::vector<Taken> taken(threads > 1 ? count * threads : 0);
#pragma omp parallel num_threads(threads)
    {
        Share share = own_share();
        const bool times = seconds && share.thread == 0;
        auto before = times ? Clock::now() : Clock::time_point();
        for (Size i = 0; i < count; ++i) {
            if (threads > 1) share.taken = &taken[i * threads];
            try {
                if (done) kernels.run_step(steps[i], share);
            } catch (const std::bad_alloc&) {
                done = false;
            }
            if (share.threads > 1) {
#pragma omp barrier
            }
            if (times) {
                const auto now = Clock::now();
                seconds[i] += std::chrono::duration<double>(now - before).count();
                before = now;
            }
        }
    }
    return done;
}

bool convolve_active(const Kernels& kernels, const Step& all, const IndexList& channels,
                     const IndexList& filters, Size all_channels, Size all_filters, int threads) {
    const bool per_image = channels.rows > 1 || filters.rows > 1;
    const Size sets = per_image ? all.input.count : 1, panels = divide_up(filters.count, all.panel);
    const Size depth = divide_up(channels.count, all.block) * all.block * all.window.height * all.window.width;
    return in_parallel(sets * panels, threads, [&](Size begin, Size end) {
        float* gathered = static_cast<float*>(scratch_bytes(Slot::gathered, (depth + 1) * all.panel * sizeof(float)));
        for (Size item = begin; item < end; ++item) {
            const Size image = item / panels, first = item % panels * all.panel;
            Step some = all;
            some.input.data = all.input.pixel(image, 0, 0);
            some.output.data = all.output.pixel(image, 0, 0) + first;
            some.input.count = some.output.count = all.input.count / sets;
            some.output.channels = std::min(all.panel, filters.count - first);
            some.bias = gathered, some.weights = gathered + all.panel;
            gather_active(all, image, channels, filters, all_channels, all_filters, first, some.output.channels, gathered);
            kernels.run_step(some, {});
        }
    });
}

}  // namespace alsh
