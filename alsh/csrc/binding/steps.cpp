#include "binding/steps.hpp"

#include <algorithm>

namespace alsh {
namespace {

constexpr double kLargestIndex = INT32_MAX;

template <class Value>
bool same_shape(const ViewOf<Value>& a, const View& b) {
    return a.count == b.count && a.height == b.height && a.width == b.width && a.channels == b.channels;
}

// Outputs along one axis of an input that is padded already.
Size outputs_along(Size inputs, Size size, Size stride, Size dilation) {
    const Size spare = inputs - (size - 1) * dilation - 1;
    return spare < 0 ? 0 : spare / stride + 1;
}

void check_pooling(const Window& w, Size height, Size width, const View& out, const char* name) {
    require(w.dilation_y == 1 && w.dilation_x == 1 && w.pad_top < w.height && w.pad_left < w.width &&
                (out.height - 1) * w.stride_y - w.pad_top < height && (out.width - 1) * w.stride_x - w.pad_left < width,
            name, "must have no dilation, and cover an input at each output");
}

double taps(const Window& w) { return double(w.height) * w.width; }
Size rounded_up(Size count, Size multiple) { return divide_up(count, multiple) * multiple; }

const float* floats(const Arguments& given, const char* name, double count) {
    require(count < 1e13, name, "is too large");
    return given.array<const float>(name, {Size(count)}).data;
}

void read_activation(const Arguments& given, Step& s) {
    static constexpr struct {
        const char* name;
        Curve curve;
    } kCurves[] = {{"clamp", Curve::clamp}, {"leaky", Curve::leaky},         {"sigmoid", Curve::sigmoid},
                   {"silu", Curve::silu},   {"hardswish", Curve::hardswish}, {"hardsigmoid", Curve::hardsigmoid},
                   {"gelu", Curve::gelu}};
    const Arguments activation = given.group("activation");
    s.activation.curve = activation.one_of("curve", kCurves).curve;
    s.activation.low = activation.real("low"), s.activation.high = activation.real("high");
}

void read_weights(const Arguments& given, Step& s, double weights, double biases) {
    s.weights = floats(given, "weights", weights), s.bias = floats(given, "bias", biases);
    read_activation(given, s);
}

void read_panel(const Arguments& given, Step& s) {
    s.panel = given.integer("panel", 1, 1024);
    require(s.panel % kWidestVector == 0, "panel", "must be a multiple of 16");
}

// Whether the step pools its own output.
bool read_pool(const Arguments& given, Step& s) {
    if (!given.has("pool")) return false;
    require(!s.other.count, "other", "cannot be added by a step that pools");
    s.pool = given.window("pool");
    return true;
}

void keeps_channels(const Step& s) {
    require(s.input.channels == s.output.channels, "output", "must have the input's channels");
}

void read_unpadded_window(const Arguments& given, Step& s) {
    const View &x = s.input, &out = s.output;
    const Window& w = s.window = given.window("window");
    const Size height = outputs_along(x.height, w.height, w.stride_y, w.dilation_y);
    const Size width = outputs_along(x.width, w.width, w.stride_x, w.dilation_x);
    require(w.pad_top + w.pad_left == 0 && height * width > 0, "window", "must lie within a padded input");
    if (read_pool(given, s)) check_pooling(s.pool, height, width, out, "pool");
    else require(out.height <= height && out.width <= width, "output", "reaches beyond the input");
}

void read_direct(const Arguments& given, Step& s) {
    const View &x = s.input, &out = s.output;
    read_unpadded_window(given, s);
    read_panel(given, s);
    s.groups = given.integer("groups", 1, INT32_MAX);
    require(x.channels % s.groups == 0 && out.channels % s.groups == 0, "groups", "must divide the channels");
    const double filters = s.groups * rounded_up(out.channels / s.groups, s.panel);
    read_weights(given, s, filters * taps(s.window) * (x.channels / s.groups), filters);
}

void read_sparse(const Arguments& given, Step& s) {
    read_sweep(given, s);
    const double filters = rounded_up(s.output.channels, s.panel);
    read_weights(given, s, filters * taps(s.window) * rounded_up(s.input.channels, s.block), filters);
}

void read_tiles(const Arguments& given, Step& s) {
    const Window& w = s.window = given.window("window");
    read_panel(given, s);
    s.tile = given.integer("tile", 4, 8);
    const bool exists = w.height == 3 ? s.tile % 2 == 0 : w.height == 4 ? s.tile == 8 : w.height == 5 && (s.tile == 6 || s.tile == 8);
    require(exists, "tile", "is no Winograd tile for this window");
    require(w.height == w.width && w.stride_y * w.stride_x == 1 && w.dilation_y * w.dilation_x == 1, "window",
            "must be square, with stride and dilation 1");
    read_activation(given, s);
    const Window& p = s.pool;
    require(!read_pool(given, s) || (w.height % 2 && p.height == 2 && p.width == 2 && p.stride_y == 2 && p.stride_x == 2 &&
                                     p.pad_top + p.pad_left == 0 && s.activation.curve == Curve::clamp),
            "pool", "must be 2x2 and follow a clamp");
}

void read_winograd(const Arguments& given, Step& s) {
    read_tiles(given, s);
    const double filters = rounded_up(s.output.channels, s.panel);
    read_weights(given, s, filters * s.tile * s.tile * s.input.channels, filters);
}

void read_byte_scale(const Arguments& given, Step& s) {
    const Arguments scale = given.group("byte_scale");
    s.bytes = {floats(scale, "scales", s.output.channels), int(scale.integer("zero", 0, 255))};
}

// `words` and `scales` are for each filter.
void read_integers(const Arguments& given, Step& s, Size filters, double words, Size scales) {
    require(filters * words < 1e13, "weights", "is too large");
    s.words = given.array<const Word>("weights", {Size(filters * words)}).data;
    s.scale = floats(given, "scales", filters * scales), s.bias = floats(given, "bias", filters);
    read_activation(given, s);
    if (s.output_bytes.count) read_byte_scale(given, s);
}

// Such a step bends what it has stored in floats.
void clamps_before_bytes(const Step& s) {
    require(!s.output_bytes.count || s.activation.curve == Curve::clamp, "activation", "must be a clamp where the step writes bytes");
}

void read_int8(const Arguments& given, Step& s) {
    const ByteView& x = s.input_bytes;
    read_unpadded_window(given, s);
    const Window& w = s.window;
    require(x.pixel_stride == x.channels || w.width == 1, "input", "must have no gaps between its pixels");
    s.span = given.integer("span", 1, kLargestSetting);
    const Size filters = rounded_up(s.output.channels, kIntegerPanel);
    read_integers(given, s, filters, std::ceil(taps(w) * x.channels / sizeof(Word)), 1);
    s.totals = given.array<const std::int32_t>("totals", {filters}).data;
    require(!s.pool.height || s.activation.curve == Curve::clamp, "pool", "must follow a clamp");
}

void read_int8_depthwise(const Arguments& given, Step& s) {
    keeps_channels(s);
    require(!given.has("pool"), "pool", "is not for this step");
    read_unpadded_window(given, s);
    const Window& w = s.window;
    require(w.height == w.width && (w.width == 3 || w.width == 5 || w.width == 7) && w.stride_y == w.stride_x &&
                w.stride_x <= 2 && w.dilation_y == 1 && w.dilation_x == 1,
            "window", "must be 3x3, 5x5 or 7x7, with stride 1 or 2 and no dilation");
    const Size filters = rounded_up(s.output.channels, kIntegerPanel);
    read_integers(given, s, filters, w.width * divide_up(w.height, sizeof(Word)), 1);
    s.totals = given.array<const std::int32_t>("totals", {filters}).data;
}

void read_int16(const Arguments& given, Step& s) {
    read_tiles(given, s);
    const Size points = s.tile * s.tile;
    read_integers(given, s, rounded_up(s.output.channels, s.panel), points * divide_up(s.input.channels, 2), points);
    s.point_scales = floats(given, "point_scales", points), s.limit = given.integer("limit", 1, INT16_MAX);
    clamps_before_bytes(s);
}

void read_round(const Arguments& given, Step& s) {
    require(same_shape(s.output_bytes, s.input), "output", "must be like the input");
    read_byte_scale(given, s);
}

void read_border(const Arguments& given, Step& s) {
    const ByteView& out = s.output_bytes;
    require(out.pixel_stride == out.channels, "output", "must have no gaps between its pixels");
    s.window.pad_top = given.integer("pad_top", 0, out.height - s.input.height);
    s.window.pad_left = given.integer("pad_left", 0, out.width - s.input.width);
    s.bytes.zero = given.integer("zero", 0, 255);
}

void read_watch(const Arguments& given, Step& s) {
    const float low = s.activation.low = given.real("low"), high = s.activation.high = given.real("high");
    require(low <= high && (!s.input_bytes.count || (low >= 0 && high <= 255)), "low", "and high must be a range of the input's values");
}

void read_patch(const Arguments& given, Step& s) {
    const View &keys = s.keys, &out = s.output;
    const Window& w = s.window = given.window("window");
    s.block = given.integer("block", 1, kLargestSetting);
    require(s.block % (2 * kWidestVector) == 0, "block", "must be a multiple of 32");
    require(w.dilation_x == 1, "window", "must have no dilation across");
    const double height = double(out.height) * w.stride_y + w.height * w.dilation_y;
    require(height * (double(out.width) * w.stride_x + w.width) * s.block < kLargestIndex, "input", "is too large to list");
    Tables& t = s.tables;
    t.shared = given.integer("shared", 1, kLargestSetting);
    require(keys.count == out.count && keys.channel_stride == 1 && keys.height == divide_up(out.height, t.shared) &&
                keys.width == divide_up(out.width, t.shared),
            "keys", "must hold one for each patch, or each group that shares one");
    const Size filters = rounded_up(out.channels, kWidestVector);
    const auto scores = given.array<const std::int16_t>("scores", {keys.channels, kAny, filters});
    t.scores = scores.data, t.buckets = scores.shape[1];
    t.edges = given.array<const float>("edges", {t.buckets - 1, keys.channels}).data;
    require(t.buckets >= 2 && double(keys.channels + kWidestVector) * t.buckets * filters < kLargestIndex, "scores",
            "has a size out of range");
    read_weights(given, s, out.channels * taps(w) * rounded_up(s.input.channels, s.block), filters);
}

void read_depthwise(const Arguments& given, Step& s) {
    keeps_channels(s);
    s.window = given.window("window");
    const double filters = rounded_up(s.output.channels, kWidestVector);
    read_weights(given, s, filters * taps(s.window), filters);
}

void read_mean_pool(const Arguments& given, Step& s) {
    read_max_pool(given, s);
    s.counts_padding = given.flag("counts_padding");
}

void read_adaptive_pool(const Arguments&, Step& s) { keeps_channels(s); }

void read_map(const Arguments& given, Step& s) {
    require(same_shape(s.input, s.output), "output", "must be like the input");
    if (given.has("scale")) s.scale = floats(given, "scale", s.output.channels), s.shift = floats(given, "shift", s.output.channels);
    s.multiplies = given.flag("multiplies");
    read_activation(given, s);
    clamps_before_bytes(s);
    if (s.output_bytes.count) read_byte_scale(given, s);
}

void read_copy(const Arguments& given, Step& s) {
    s.window.pad_top = given.integer("pad_top", 0, kLargestSetting);
    s.window.pad_left = given.integer("pad_left", 0, kLargestSetting);
    if (!given.has("index")) return keeps_channels(s);
    s.index = given.array<const std::int64_t>("index", {s.output.channels}).data;
    for (Size c = 0; c < s.output.channels; ++c)
        require(s.index[c] >= -1 && s.index[c] < s.input.channels, "index", "is out of range");
}

enum class Other { refused, taken };
enum class Values { floats, bytes, either, any };  // `any` takes halves too, also as `other`

constexpr struct {
    const char* name;
    Kind kind;
    void (*read)(const Arguments&, Step&);
    Other other;
    Values input = Values::floats, output = Values::floats;
} kKinds[] = {
    {"direct", Kind::direct, read_direct, Other::taken},
    {"sparse", Kind::sparse, read_sparse, Other::taken},
    {"paired", Kind::paired, read_sparse, Other::taken},
    {"winograd", Kind::winograd, read_winograd, Other::taken},
    {"patch", Kind::patch, read_patch, Other::refused},
    {"depthwise", Kind::depthwise, read_depthwise, Other::refused},
    {"max_pool", Kind::max_pool, read_max_pool, Other::refused},
    {"mean_pool", Kind::mean_pool, read_mean_pool, Other::refused},
    {"adaptive_pool", Kind::adaptive_pool, read_adaptive_pool, Other::refused},
    {"map", Kind::map, read_map, Other::taken, Values::floats, Values::either},
    {"copy", Kind::copy, read_copy, Other::refused},
    {"int8", Kind::int8, read_int8, Other::taken, Values::bytes, Values::any},
    {"int8_depthwise", Kind::int8_depthwise, read_int8_depthwise, Other::taken, Values::bytes, Values::any},
    {"int16", Kind::int16, read_int16, Other::taken, Values::floats, Values::either},
    {"round", Kind::round, read_round, Other::refused, Values::floats, Values::bytes},
    {"border", Kind::border, read_border, Other::refused, Values::bytes, Values::bytes},
    {"watch", Kind::watch, read_watch, Other::refused, Values::either},
};

// Where there are no floats, `view` takes the shape of the narrower values.
template <class Value>
void share_shape(View& view, const ViewOf<Value>& narrow, const char* name) {
    if (!narrow.count) return;
    if (!view.count) view = {nullptr, narrow.count, narrow.height, narrow.width, narrow.channels, 0, 0, 0, 1};
    require(same_shape(narrow, view) && narrow.channel_stride == 1, name, "must have its bytes or halves channels-last, in its own shape");
}

void check_values(View& view, const ByteView& bytes, Values allowed, const char* name) {
    require(allowed != Values::floats || !bytes.count, name, "must be floats for this step");
    require(allowed != Values::bytes || !view.count, name, "must be bytes for this step");
    share_shape(view, bytes, name);
}

}  // namespace

void read_step(const Arguments& given, Step& s) {
    const auto& record = given.one_of("kind", kKinds);
    s.kind = record.kind;
    check_values(s.input, s.input_bytes, record.input, "input");
    check_values(s.output, s.output_bytes, record.output, "output");
    require(record.output == Values::any || !(s.output_halves.count || s.other_halves.count), "kind", "takes no halves");
    share_shape(s.output, s.output_halves, "output"), share_shape(s.other, s.other_halves, "other");
    require((s.kind == Kind::watch) == !s.output.count, "output", "is for every step but a watch");
    if (s.kind == Kind::watch) s.output = s.input;
    require(s.input.count > 0 && s.input.count == s.output.count, "output", "must hold as many images as the input");
    require(s.kind == Kind::copy || (s.input.channel_stride == 1 && s.output.channel_stride == 1), "input", "must be channels-last");
    if (s.other.count) {
        require(record.other == Other::taken, "other", "is not for this step");
        require(same_shape(s.other, s.output) && s.other.channel_stride == 1, "other", "must be like the output");
    }
    record.read(given, s);
}

void read_max_pool(const Arguments& given, Step& s) {
    keeps_channels(s);
    s.window = given.window("window");
    check_pooling(s.window, s.input.height, s.input.width, s.output, "window");
}

void read_sweep(const Arguments& given, Step& s) {
    const Window& w = s.window = given.window("window");
    read_panel(given, s);
    s.block = given.integer("block", 1, kLargestSetting);
    require(w.dilation_x == 1, "window", "must have no dilation across");
    const double reach = s.input.width + double(s.output.width) * w.stride_x + w.pad_left + kWidestVector;
    const double rows = std::min(std::max<Size>(1, 2048 / s.output.width), s.output.count * s.output.height) *
                        double(std::max(2 * w.stride_y, w.height * w.dilation_y));
    require(reach * s.block * s.panel < kLargestIndex && (rows + 1) * s.input.width * s.input.channels < kLargestIndex,
            "input", "is too wide to list");
}

}  // namespace alsh
