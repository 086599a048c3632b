// Training's Winograd transforms, from Python.
#include "binding/functions.hpp"
#include "common/parallel.hpp"

namespace alsh {

PyObject* py_transform_tiles(const Arguments& given) {
    TileTransform t;
    const Images x = t.images = given.images<float>("images");
    require(x.height == x.width, "images", "must be square");
    t.to_points = given.flag("to_points");
    const auto matrix = given.array<const float>("matrix", {kAny, kAny});
    t.matrix = matrix.data, t.points = matrix.shape[t.to_points], t.side = matrix.shape[!t.to_points];
    require(t.points <= kMostPoints && t.side <= kMostPoints, "matrix", "is too large");
    t.step = given.integer("step", 1, t.side), t.padding = given.integer("padding", 0, t.side - 1);
    t.across = divide_up(x.height, t.step);
    t.values = given.array<float>("values", {t.points * t.points, x.count * t.across * t.across, x.channels}).data;
    return without_gil(given, [&](const Form& form, int threads) {
        return in_parallel(x.count, threads, [&](Size first, Size last) {
            for (Size image = first; image < last; ++image) form.transform_tiles(t, image);
        });
    });
}

}  // namespace alsh
