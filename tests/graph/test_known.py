import pkgutil
from importlib import import_module

from torch import nn

import alsh
from alsh.graph.known import is_known, is_ours, own_layer
from alsh.graph.tracing import is_layer


def test_every_module_class_of_the_library_is_declared():
    found = set()
    for package in ("hashing", "sketch", "nn", "inference", "acceleration"):
        for info in pkgutil.walk_packages(
            import_module(f"alsh.{package}").__path__, f"alsh.{package}."
        ):
            values = vars(import_module(info.name)).values()
            found |= {v for v in values if isinstance(v, type) and v.__module__ == info.name}
    classes = [kind for kind in found if issubclass(kind, nn.Module)]
    assert len(classes) > 40
    assert [kind for kind in classes if not is_known(object.__new__(kind))] == []


def test_the_declaration_decides_and_not_where_a_class_lives():
    declared = own_layer(type("Declared", (nn.Module,), {"__module__": "elsewhere"}))()
    namesake = type("Namesake", (nn.Module,), {"__module__": "alsh.nn.conv"})()
    subclass = type("Own", (alsh.ALSHConv2d,), {})(3, 4, 3)
    assert is_known(declared) and is_layer(declared)
    assert not is_ours(namesake) and not is_layer(namesake)
    assert is_ours(subclass) and not is_known(subclass)
