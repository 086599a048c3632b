// Every kernel, for the vector width W and the register counts that the including file has set.
// Each group of includes uses the ones above it.

#include "common/vectors.hpp"

#include "common/lanes.hpp"
#include "common/winograd_matrices.hpp"

#include "dynamic/product.hpp"
#include "hashing/kernels.hpp"
#include "static/activation.hpp"
#include "static/panel_product.hpp"
#include "static/sharing.hpp"

#include "static/pool.hpp"
#include "static/rounding.hpp"

#include "dynamic/direct.hpp"
#include "dynamic/winograd.hpp"
#include "hashing/scan.hpp"
#include "hashing/sketch.hpp"
#include "hashing/spin.hpp"
#include "static/channels.hpp"
#include "static/direct.hpp"
#include "static/finishing.hpp"
#include "static/patch.hpp"
#include "static/sparse.hpp"
#include "static/watch.hpp"
#include "static/winograd.hpp"
#include "training/kernels.hpp"

#include "static/int8.hpp"

void run_step(const Step& step, const Share& share) {
    switch (step.kind) {
        case Kind::direct: return direct_step(step, share);
        case Kind::sparse: return sparse_step<1>(step, share);
        case Kind::paired: return sparse_step<2>(step, share);
        case Kind::patch: return patch_step(step, share);
        case Kind::winograd: return winograd_step<FloatPoints>(step, share);
        case Kind::int16: return winograd_step<IntegerPoints>(step, share);
        case Kind::int8: return int8_step(step, share);
        case Kind::int8_depthwise: return int8_depthwise_step(step, share);
        case Kind::watch: return watch_step(step, share);
        case Kind::round: return round_step(step, share);
        case Kind::border: return border_step(step, share);
        case Kind::depthwise: return depthwise_step(step, share);
        case Kind::max_pool: return max_pool_step(step, share);
        case Kind::mean_pool:
        case Kind::adaptive_pool: return mean_pool_step(step, share);
        case Kind::map: return map_step(step, share);
        case Kind::copy: return copy_step(step, share);
    }
}

constexpr Form form_named(const char* name) {
    Form form{};
    form.name = name, form.width = W, form.block_vectors = kBlockVectors;
    form.winograd = winograd, form.direct = direct, form.run_step = run_step;
    form.add_rows = add_rows, form.project = project, form.hadamard = hadamard;
    form.spin = spin, form.query_sketch = query_sketch;
    form.signs = scan_kernels(), form.training = training_kernels();
    return form;
}
