"""Builds the optional native kernel, and ships conf/ as alsh.conf. The rest is in pyproject.toml."""

import sys
import sysconfig
from glob import glob

from setuptools import Extension, find_packages, setup

# A free-threaded Python has no stable ABI, so its wheel is for that one version.
stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")
# The kernels need GCC's vector types and POSIX, which Python's compiler on Windows lacks.
can_build = sys.platform != "win32"

native = Extension(
    "alsh._native",
    sources=sorted(glob("alsh/csrc/*/*.cpp")),
    depends=sorted(glob("alsh/csrc/*/*.hpp")),
    include_dirs=["alsh/csrc"],
    define_macros=[] if stable_abi else [("ALSH_FULL_API", None)],
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fvisibility=hidden"],
    language="c++",
    py_limited_api=stable_abi,
    optional=True,
)

setup(
    packages=[*find_packages(include=["alsh*"]), "alsh.conf"],
    package_dir={"alsh": "alsh", "alsh.conf": "conf"},
    ext_modules=[native] if can_build else [],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if stable_abi else {},
)
