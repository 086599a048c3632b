// Training's kernels, for one instruction set.
namespace training {

#include "training/product.hpp"

#include "training/maps.hpp"

#include "training/filters.hpp"

// With one point, a tile is a pixel and the transforms do nothing.
bool is_plain(const TrainedLayer& layer) { return layer.points == 1; }

float* held_map(const TrainedLayer& layer) { return held(Held::map, layer.size * layer.size * kPanel); }

Size first_tile(const TrainedLayer& layer, const Points& points, Size image) {
    return (image - points.first_image) * layer.across * layer.across;
}

void pack_input(const TrainedLayer& layer, const Points& to, Size image) {
    if (layer.unfolds) return unfold_patches(layer, to, image);
    for (Size panel = 0; panel * kPanel < layer.channels.count; ++panel) {
        const PanelSpan span(layer.channels, panel);
        float *values = to.at(panel, first_tile(layer, to, image)), *map = is_plain(layer) ? values : held_map(layer);
        const float* from = layer.input.pixel(image, 0, 0) + span.first;
        for (Size pixel = 0; pixel < layer.size * layer.size; ++pixel, from += layer.input.channels)
            for (Size c = 0; c < span.count; c += W) store(map + pixel * kPanel + c, load_up_to(from + c, span.count - c));
        if (!is_plain(layer)) map_to_points(layer, layer.of_input, map, values, to.per_point, span.vectors);
    }
}

void pack_gradient(const TrainedLayer& layer, const Points& to, Size image, float* of_bias) {
    for (Size panel = 0; panel * kPanel < layer.filters.count; ++panel) {
        const PanelSpan span(layer.filters, panel);
        float *values = to.at(panel, first_tile(layer, to, image)), *map = is_plain(layer) ? values : held_map(layer);
        unfinish_map(layer, map, of_bias + span.first, image, span);
        if (!is_plain(layer)) map_to_points(layer, layer.of_output, map, values, to.per_point, span.vectors);
    }
}

// Multiplies some images' points by the filters, for one panel of the outputs or, if not `forward`, of the
// inputs. Then calls use(image, its map).
template <class Use>
void through_filters(const TrainedLayer& layer, const Points& from, bool forward, const PanelSpan& columns, Size first,
                     Size last, const Use& use) {
    const Size n = layer.points, side = layer.of_filter.side, per_image = layer.across * layer.across;
    const Size tiles = (last - first) * per_image, per_point = floats_per_point(tiles);
    float *products = held(Held::products, n * n * per_point), *block = held(Held::filters, side * side * kBlockFloats);
    float* transformed = is_plain(layer) ? block : held(Held::transformed, n * kBlockFloats);
    const IndexList& summed = forward ? layer.channels : layer.filters;
    for (Size panel = 0; panel * kPanel < summed.count; ++panel) {
        const PanelSpan depth(summed, panel);
        gather_filters(layer, forward ? columns : depth, forward ? depth : columns, forward, block);
        const float* values = from.at(panel, first_tile(layer, from, first));
        for (Size i = 0; i < n; ++i) {
            if (!is_plain(layer))
                (side == 3 ? filters_to_points<3> : filters_to_points<5>)(layer, i, block, depth.count, columns.vectors, transformed);
            for (Size j = 0; j < n; ++j) {
                const float* point = values + (i * n + j) * from.per_point;
                float* sums = products + (i * n + j) * per_point;
                multiply_blocks<false>(point, transformed + j * kBlockFloats, sums, tiles, columns.vectors, depth.count,
                                       panel > 0, {point + from.per_point, sums + per_point});
            }
        }
    }
    for (Size image = first; image < last; ++image, products += per_image * kPanel) {
        float* map = is_plain(layer) ? products : held_map(layer);
        if (!is_plain(layer))
            points_to_map(layer, forward ? layer.of_output : layer.of_input, products, per_point, map, columns.vectors);
        use(image, map);
    }
}

void outputs(const TrainedLayer& layer, const Points& inputs, Size panel, Size first, Size last) {
    const PanelSpan span(layer.filters, panel);
    float bias[kPanel] = {};
    for (Size k = 0; layer.bias && k < span.count; ++k) bias[k] = layer.bias[layer.filters.at(0, span.first + k)];
    through_filters(layer, inputs, true, span, first, last,
                    [&](Size image, const float* map) { finish_map(layer, map, bias, image, span); });
}

void store_input_gradient(const TrainedLayer& layer, const float* map, Size image, const PanelSpan& span) {
    const Size pixels = layer.size * layer.size;
    float* to = layer.input_gradient + image * pixels * layer.channels.count + span.first;
    for (Size pixel = 0; pixel < pixels; ++pixel, to += layer.channels.count)
        for (Size c = 0; c < span.count; c += W) store_up_to(to + c, load(map + pixel * kPanel + c), span.count - c);
}

void input_gradient(const TrainedLayer& layer, const Points& gradients, Size panel, Size first, Size last) {
    const PanelSpan span(layer.channels, panel);
    through_filters(layer, gradients, false, span, first, last,
                    [&](Size image, const float* map) { store_input_gradient(layer, map, image, span); });
}

void weight_gradient(const TrainedLayer& layer, const Points& inputs, const Points& gradients, Size filter_panel,
                     Size channel_panel) {
    const PanelSpan filters(layer.filters, filter_panel), channels(layer.channels, channel_panel);
    const Size n = layer.points, side = layer.of_filter.side;
    float* block = held(Held::filters, side * side * kBlockFloats);
    float* transformed = is_plain(layer) ? block : held(Held::transformed, n * kBlockFloats);
    for (Size i = 0; i < n; ++i) {
        for (Size j = 0; j < n; ++j)
            for (Size tile = 0; tile < inputs.tiles; tile += kPanel) {
                const float* gradient = gradients.at(filter_panel, tile) + (i * n + j) * gradients.per_point;
                const float* input = inputs.at(channel_panel, tile) + (i * n + j) * inputs.per_point;
                const Size depth = smaller(kPanel, inputs.tiles - tile);
                const Size ahead = tile + depth < inputs.tiles ? depth * kPanel : inputs.per_point - tile * kPanel;
                multiply_blocks<true>(gradient, input, transformed + j * kBlockFloats, filters.count, channels.vectors,
                                      depth, tile > 0, {gradient + ahead, input + ahead});
            }
        if (!is_plain(layer))
            (side == 3 ? points_to_filters<3> : points_to_filters<5>)(layer, i, transformed, filters.count, channels.vectors, block);
    }
    add_to_weight_gradient(layer, filters, channels, block);
}

}  // namespace training

constexpr TrainingKernels training_kernels() {
    return {training::pack_input, training::pack_gradient, training::outputs, training::input_gradient,
            training::weight_gradient};
}
