#include "isa/forms.hpp"

#include <vector>

namespace alsh {

const Form* const* supported_forms() {
    static const std::vector<const Form*> supported = [] {
        std::vector<const Form*> found;
#ifdef __x86_64__
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
            if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
                found.push_back(&kAvx512);
            found.push_back(&kAvx2);
        }
#endif
        found.push_back(&kPortable);
        found.push_back(nullptr);
        return found;
    }();
    return supported.data();
}

}  // namespace alsh
