// Runs a program's steps in one team of threads.
#include <chrono>
#include <vector>

#include "common/parallel.hpp"
#include "isa/forms.hpp"

namespace alsh {

bool run_steps(const Form& form, const Step* steps, Size count, double* seconds, int threads) {
    using Clock = std::chrono::steady_clock;
    std::atomic<bool> done{true};
    std::vector<Taken> taken(threads > 1 ? count * threads : 0);
    on_each_thread(threads, [&](Size thread, Size team) {
        Share share{thread, team};
        const bool times = seconds && share.thread == 0;
        auto before = times ? Clock::now() : Clock::time_point();
        for (Size i = 0; i < count; ++i) {
            if (threads > 1) share.taken = &taken[i * threads];
            try {
                if (done) form.run_step(steps[i], share);
            } catch (const std::bad_alloc&) {
                done = false;
            }
            if (share.threads > 1) wait_for_team();
            if (times) {
                const auto now = Clock::now();
                seconds[i] += std::chrono::duration<double>(now - before).count();
                before = now;
            }
        }
    });
    return done;
}

}  // namespace alsh
