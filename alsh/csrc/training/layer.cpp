// The order of a training layer's work, and its division among threads.
#include "training/layer.hpp"

#include <memory>
#include <numeric>
#include <vector>

#include "common/parallel.hpp"

namespace alsh {

float* held(Held slot, Size count) {
    constexpr std::size_t kLine = 64;
    thread_local std::vector<float> slots[int(Held::count)];
    std::vector<float>& memory = slots[int(slot)];
    if (memory.size() < count + kLine) memory = std::vector<float>(count + kLine);
    void* start = memory.data();
    std::size_t bytes = memory.size() * sizeof(float);
    return static_cast<float*>(std::align(kLine, count * sizeof(float), start, bytes));
}

namespace {

Size panels_of(const IndexList& channels) { return divide_up(channels.count, kPanel); }

Points points_for(const TrainedLayer& layer, Held slot, const IndexList& channels, Size first, Size images) {
    const Size tiles = images * layer.across * layer.across, per_point = floats_per_point(tiles);
    const Size per_panel = layer.points * layer.points * per_point;
    return {held(slot, panels_of(channels) * per_panel), first, tiles, per_point, per_panel};
}

template <class Work>
bool for_each(Size count, int threads, const Work& work) {
    return in_parallel(count, threads, [&](Size first, Size last) {
        for (Size item = first; item < last; ++item) work(item);
    });
}

// Calls work(panel, first image, last image). Threads share a panel only if there are few, since each
// then transforms its filters again.
template <class Work>
bool for_each_panel(Size panels, Size first, Size images, int threads, const Work& work) {
    const Size parts = panels >= 4 * threads ? 1 : std::min(images, threads / std::gcd(panels, Size(threads)));
    return for_each(panels * parts, threads, [&](Size item) {
        const Size part = item % parts;
        work(item / parts, first + images * part / parts, first + images * (part + 1) / parts);
    });
}

}  // namespace

bool train_forward(const TrainedLayer& layer, const TrainingKernels& kernels, int threads) {
    bool done = true;
    for (Size first = 0; done && first < layer.input.count; first += layer.images_at_once) {
        const Size images = std::min(layer.images_at_once, layer.input.count - first);
        const Points inputs = points_for(layer, Held::inputs, layer.channels, first, images);
        done = for_each(images, threads, [&](Size image) { kernels.pack_input(layer, inputs, first + image); }) &&
               for_each_panel(panels_of(layer.filters), first, images, threads, [&](Size panel, Size begin, Size end) {
                   kernels.outputs(layer, inputs, panel, begin, end);
               });
    }
    return done;
}

bool train_backward(const TrainedLayer& layer, const TrainingKernels& kernels, int threads) {
    const Size filter_panels = panels_of(layer.filters), channel_panels = panels_of(layer.channels);
    const Size per_image = filter_panels * kPanel;
    for (Size first = 0; first < layer.input.count; first += layer.images_at_once) {
        const Size images = std::min(layer.images_at_once, layer.input.count - first);
        const Points inputs = points_for(layer, Held::inputs, layer.channels, first, images);
        const Points gradients = points_for(layer, Held::gradients, layer.filters, first, images);
        float* of_biases = held(Held::biases, images * per_image);
        // Transforming the inputs again costs less than keeping them, at twice their size, out of the cache.
        const auto pack = [&](Size image) {
            kernels.pack_gradient(layer, gradients, first + image, of_biases + image * per_image);
            if (layer.weight_gradient) kernels.pack_input(layer, inputs, first + image);
        };
        const auto of_weights = [&](Size block) {
            kernels.weight_gradient(layer, inputs, gradients, block / channel_panels, block % channel_panels);
        };
        const auto of_inputs = [&](Size panel, Size begin, Size end) {
            kernels.input_gradient(layer, gradients, panel, begin, end);
        };
        if (!for_each(images, threads, pack)) return false;
        if (layer.weight_gradient && !for_each(filter_panels * channel_panels, threads, of_weights)) return false;
        if (layer.input_gradient && !for_each_panel(channel_panels, first, images, threads, of_inputs)) return false;
        for (Size image = 0; layer.bias_gradient && image < images; ++image)
            for (Size k = 0; k < layer.filters.count; ++k)
                layer.bias_gradient[layer.filters.at(0, k)] += of_biases[image * per_image + k];
    }
    return true;
}

}  // namespace alsh
