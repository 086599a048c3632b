"""Builds the optional native kernel, and ships conf/ as alsh.conf. The rest is in pyproject.toml."""

from glob import glob

from setuptools import Extension, find_packages, setup

native = Extension(
    "alsh._native",
    sources=sorted(glob("alsh/csrc/*/*.cpp")),
    depends=sorted(glob("alsh/csrc/*/*.hpp")),
    include_dirs=["alsh/csrc"],
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fvisibility=hidden"],
    language="c++",
    py_limited_api=True,
    optional=True,
)

setup(
    packages=[*find_packages(include=["alsh*"]), "alsh.conf"],
    package_dir={"alsh": "alsh", "alsh.conf": "conf"},
    ext_modules=[native],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
