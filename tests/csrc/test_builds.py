"""The kernels on another processor, and beside PyTorch's threads."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

from alsh._base import extension, forms


@pytest.mark.skipif(
    not (shutil.which("aarch64-linux-gnu-g++") and shutil.which("qemu-aarch64")),
    reason="needs Debian's g++-aarch64-linux-gnu and qemu-user",
)
@pytest.mark.slow
def test_the_arm_form_is_right_and_uses_neon(tmp_path):
    sources, program = ROOT / "alsh/csrc", tmp_path / "check"
    files = [path for path in sources.glob("*/*.cpp") if path.parent.name != "binding"]
    flags = ["-std=c++17", "-O2", "-ffp-contract=fast", "-static", f"-I{sources}"]
    check = Path(__file__).with_name("check_kernels.cpp")
    subprocess.run(["aarch64-linux-gnu-g++", *flags, *files, check, "-o", program], check=True)
    for cpu, dot in (("max", "arm-dot sums agree\n"), ("cortex-a53", "")):
        said = subprocess.check_output(["qemu-aarch64", "-cpu", cpu, program], text=True)
        assert said == dot + "portable sums agree\nportable agrees\n"
    listing = subprocess.check_output(["aarch64-linux-gnu-objdump", "-d", program], text=True)
    assert sum("fmla" in line and ".4s" in line for line in listing.splitlines()) > 100


@pytest.mark.skipif(sys.platform != "linux" or not extension.native, reason="reads an ELF file")
def test_the_kernels_use_pytorchs_threads_and_bring_no_runtime_of_their_own():
    assert extension.THREADED
    assert not re.search(rb"lib[gi]?omp5?\.so", Path(extension.native.__file__).read_bytes())


@pytest.mark.skipif(len(forms.FORMS) < 2, reason="needs a form beside the portable one")
def test_each_form_passes_its_check_and_one_that_fails_is_not_used(monkeypatch):
    best, second, *_ = forms.FORMS
    assert not any(forms.native.first_wrong_kernel(form=name) for name in forms.FORMS)
    monkeypatch.delenv("ALSH_NATIVE_FORM", raising=False)
    monkeypatch.setattr(forms, "_first_right", forms._first_right.__wrapped__)
    monkeypatch.setattr(forms.native, "first_wrong_kernel", lambda form: form == best and "pools")
    with pytest.warns(UserWarning, match=f"the {best} kernels give wrong pools"):
        assert forms.form() == second
