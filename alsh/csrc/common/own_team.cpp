#include "common/own_team.hpp"

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace alsh {
namespace {

// A step is over sooner than a sleeping thread wakes, so a waiting one first stays awake this long.
constexpr std::chrono::microseconds kAwake{300};

class Team;
thread_local Team* member_of = nullptr;

class Team {
public:
    const int asked;
    const pid_t process = getpid();

    explicit Team(int threads) : asked(threads), size_(threads) {
        workers_.reserve(threads);
        try {
            for (Size thread = 1; thread < threads; ++thread) workers_.emplace_back(&Team::serve, this, thread);
        } catch (const std::system_error&) {
            size_ = workers_.size() + 1;
        }
    }

    ~Team() {
        work_ = nullptr;
        barrier();
        for (std::thread& worker : workers_) worker.join();
    }

    void run(TeamWork work, const void* shared) {
        work_ = work, shared_ = shared, member_of = this;
        barrier();
        work(shared, 0, size_);
        barrier();
    }

    void barrier() {
        const unsigned round = round_;
        if (++arrived_ == size_) {
            arrived_ = 0;
            ++round_;
            if (sleepers_) {
                const std::lock_guard held(mutex_);
                woken_.notify_all();
            }
            return;
        }
        const auto until = std::chrono::steady_clock::now() + kAwake;
        for (int turn = 1; round_ == round; ++turn) {
            if (turn % 256) continue;
            if (std::chrono::steady_clock::now() > until) return sleep_through(round);
            std::this_thread::yield();  // the thread that we wait for may need this core
        }
    }

private:
    void serve(Size thread) {
        member_of = this;
        for (barrier(); work_; barrier()) {
            work_(shared_, thread, size_);
            barrier();
        }
    }

    void sleep_through(unsigned round) {
        std::unique_lock held(mutex_);
        ++sleepers_;
        woken_.wait(held, [&] { return round_ != round; });
        --sleepers_;
    }

    std::vector<std::thread> workers_;
    TeamWork work_ = nullptr;  // null tells the workers to end
    const void* shared_ = nullptr;
    std::atomic<int> size_, arrived_{0}, sleepers_{0};
    std::atomic<unsigned> round_{0};
    std::mutex mutex_;
    std::condition_variable woken_;
};

// A team that came through a fork has no threads, and its lock may be held: it is left as it is.
struct EndIfAlive {
    void operator()(Team* team) const {
        if (team->process == getpid()) delete team;
    }
};

thread_local std::unique_ptr<Team, EndIfAlive> led;

}  // namespace

void run_own_team(int threads, TeamWork work, const void* shared) {
    if (!led || led->asked != threads || led->process != getpid()) led.reset(new Team(threads));
    led->run(work, shared);
}

void own_team_barrier() { member_of->barrier(); }

}  // namespace alsh
