"""The settings and the record of the `accelerate` study. Optional keys are absent from old records."""

from typing import Any, NotRequired, TypedDict

from alsh.experiments.benchmark.timing import Seconds
from alsh.experiments.studies.own import lossy
from alsh.experiments.studies.own.layer_rates import Layer

FP32, BF16, INT8 = "fp32 peer", "bf16 peer", "int8 peer"
OURS = "alsh"  # among the int8 peers: accelerate at the first agreement
LEAD_IN = 0.015  # seconds that a runtime runs before it is timed


class Arithmetic(TypedDict):
    networks: list[str]
    fixed: list[float]
    hashed: list[lossy.EvenHashing]


class Load(TypedDict):
    batch: int
    threads: int
    rounds: int


class Held(TypedDict):
    networks: list[str]
    test_images: int


class Settings(TypedDict):
    networks: list[str]
    peers: list[str]
    agreements: list[float]
    calibration_images: int
    int8_images: int
    test_images: int
    head_images: int
    rounds: int
    repeats: NotRequired[int]
    float_agreements: NotRequired[list[float]]
    loads: NotRequired[list[Load]]
    controls: NotRequired[list[str]]
    untrained: NotRequired[list[str]]
    held_to_avx2: NotRequired[Held]
    forced_keep: float
    arithmetic: Arithmetic


class Counts(TypedDict):
    """Of test images. The last four are against the exact model."""

    right: int
    spoilt: int
    mended: int
    agreeing: int
    divergence: float


class Point(Counts):
    kind: str
    setting: str
    macs: int
    seconds: list[float]  # one repeat's rounds after another


class Costs(TypedDict):
    """Of the int8 peers, and of accelerate at the first agreement."""

    loads: list[Seconds]  # for each of the settings' loads
    peak_mb: dict[str, float | None]
    file_bytes: dict[str, int | None]
    accelerate_seconds: float
    integer_form: str


class Case(TypedDict):
    network: str
    weights: str
    points: list[Point]
    reports: dict[str, Any]  # of accelerate, by kind and agreement
    costs: NotRequired[Costs]
    layers: NotRequired[list[Layer]]


class Untrained(TypedDict):
    """Of ours and the int8 peers."""

    network: str
    errors: dict[str, float]  # of the outputs, as a share of their size
    seconds: Seconds
    layers: list[Layer]


class Measured(TypedDict):
    """With one set of instructions."""

    settings: Settings
    cases: list[Case]
    untrained: NotRequired[list[Untrained]]


class Record(Measured):
    held: NotRequired[Measured]  # to AVX2
