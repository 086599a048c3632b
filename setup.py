"""Builds the optional native kernel, and ships conf/ as alsh.conf. The rest is in pyproject.toml."""

from glob import glob

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError


class BuildWithOpenMP(build_ext):
    """Falls back to one thread where the compiler lacks OpenMP, as Apple's does."""

    def build_extension(self, ext: Extension) -> None:
        flags = ext.extra_compile_args
        try:
            ext.extra_compile_args, ext.extra_link_args = [*flags, "-fopenmp"], ["-fopenmp"]
            super().build_extension(ext)
        except (CompileError, LinkError):
            ext.extra_compile_args, ext.extra_link_args = flags, []
            super().build_extension(ext)


native = Extension(
    "alsh._native",
    sources=sorted(glob("alsh/csrc/*.cpp")),
    depends=sorted(glob("alsh/csrc/*.hpp")),
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fvisibility=hidden"],
    language="c++",
    py_limited_api=True,
    optional=True,
)

setup(
    packages=[*find_packages(include=["alsh*"]), "alsh.conf"],
    package_dir={"alsh": "alsh", "alsh.conf": "conf"},
    ext_modules=[native],
    cmdclass={"build_ext": BuildWithOpenMP},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
