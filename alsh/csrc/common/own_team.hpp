// Threads for a process without PyTorch. Each calling thread has a team of its own, as in OpenMP.
#pragma once

#include "common/types.hpp"

namespace alsh {

using TeamWork = void (*)(const void* shared, Size thread, Size threads);

// Whether the calling thread's kernels use its own team, and not PyTorch's threads.
inline thread_local bool uses_own_team = false;

// The caller is thread 0. The team is smaller than asked if the system starts no more threads.
void run_own_team(int threads, TeamWork, const void* shared);

// Returns once every thread of the team has called it.
void own_team_barrier();

}  // namespace alsh
