// Reading and checking the parameters of each kind of step. inference/static/steps.py writes them.
#pragma once

#include "binding/arguments.hpp"

namespace alsh {

// These take a step whose views are known.
void read_step(const Arguments&, Step&);
void read_max_pool(const Arguments&, Step&);
void read_sweep(const Arguments&, Step&);  // the window, panel and block of a kernel that skips zeros

}  // namespace alsh
