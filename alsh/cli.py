"""The `alsh` command. Heavy packages are imported only by the command that needs them."""

import argparse
import io
import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from alsh import __version__
from alsh.experiments.catalog import CHOICES, listing
from alsh.experiments.errors import UserError, did_you_mean
from alsh.experiments.own_code import trusting

_EXAMPLES = """examples:
  alsh reproduce                  Tables 5.1 to 5.5 and their figures, in a few minutes
  alsh reproduce 5.4 profile=cpu --data ~/datasets
  alsh train model=alexnet selector=calibrated selector.keep=0.6
  alsh sweep selector=vote selector.keep=0.4,0.6 selector.bits=4,6
  alsh plot-loss --smooth 0.8
  alsh train --data ~/photos      one folder for each class; then `alsh runs`, and:
  alsh predict RUN new.jpg
  alsh accelerate RUN ~/photos    or a torchvision model, such as resnet18

Settings are Hydra overrides, key=value; `alsh config` prints them all. Hydra's flags work too.
Profiles: quick (the default), cpu, pretrained, long, thesis."""
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def _add_hydra_flags(command: argparse.ArgumentParser) -> None:
    """Declared here, so that help and mistakes need no import of Hydra."""
    command.set_defaults(hydra_command=command)
    command.add_argument("-h", "--help", action="store_true", help="show this and the groups")
    flags = command.add_argument_group("Hydra's flags")
    add, one_of = flags.add_argument, flags.add_mutually_exclusive_group().add_argument
    add("-cd", "--config-dir", type=Path, metavar="DIR", help="a folder with configs of your own")
    add("-cp", "--config-path", type=Path, metavar="DIR", help="one that wins over the built-in")
    add("-cn", "--config-name", default="config", metavar="NAME", help="the primary config")
    add("-p", "--package", metavar="KEY", help="with --cfg, show only this part")
    add("--resolve", action="store_true", help="with --cfg, resolve interpolations")
    one_of("-c", "--cfg", choices=("job", "hydra", "all"), help="show the config, and stop")
    one_of("-m", "--multirun", action="store_true", help="run every combination of values")
    one_of("-r", "--run", action="store_true", help="run one job, which is the default")
    one_of("-i", "--info", nargs="?", const="all", choices=_INFO, help="show how it is composed")
    one_of("-sc", "--shell-completion", action="store_true", help="see --hydra-help")
    one_of("--hydra-help", action="store_true", help="show Hydra's help")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "alsh",
        description="Hashing-accelerated neural networks.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(
        name: str, text: str, words: str | None = None, more: str = ""
    ) -> argparse.ArgumentParser:
        settings = words is not None and "key=value" in words
        sub = commands.add_parser(
            name, help=text, description=f"{text.capitalize()}. {more}", add_help=not settings
        )
        if words:
            sub.add_argument("words", nargs="*", metavar=words)
        if settings:
            _add_hydra_flags(sub)
        if (settings and name != "plot-loss") or name == "evaluate":
            sub.add_argument("--data", help="the data set's folder, its parent, or its archive")
        return sub

    command(
        "reproduce",
        "measure tables and figures",
        "TABLE | key=value",
        f"Tables: {', '.join(CHOICES)}.",
    )
    command("bench", "time the optimized models against PyTorch and other runtimes", "key=value")
    train = command(
        "train", "train a dense model, then replace its layers and retrain", "key=value"
    )
    train.add_argument("--baseline-only", action="store_true", help="stop after the dense model")
    command("sweep", "train every combination, and rank them", "key=value,value")
    command("search", "let Optuna choose settings from search.space", "key=value")
    command("report", "rebuild tables and figures from their records", "key=value")
    command("config", "print the settings", "key=value")
    command("studies", "list the studies, by paper")
    runs = command("runs", "list the stored runs")
    runs.add_argument("--runs", type=Path, default=Path("runs"), help="where to look for runs")
    evaluate = command(
        "evaluate",
        "score a saved model",
        more="On its test split, or on all of a folder of class folders that --data names.",
    )
    predict = command("predict", "name the class of each image")
    for sub, more in ((evaluate, ""), (predict, ", or a file from `alsh accelerate`")):
        sub.add_argument(
            "path",
            type=Path,
            metavar="RUN",
            help=f"a run's folder, its model.pt or part of its name{more}",
        )
        sub.add_argument("--device", default="auto")
    evaluate.add_argument("--batch-size", type=int, default=64)
    evaluate.add_argument("--csv", type=Path, help="write the confusion matrix to this file")
    predict.add_argument("files", type=Path, nargs="+", metavar="FILE", help="an image or a folder")
    predict.add_argument("--top", type=int, default=3, help="classes for each image (default: 3)")
    predict.add_argument("--csv", type=Path, help="write this file in place of printing")
    accelerate = command(
        "accelerate",
        "make a trained model faster on this machine, with no retraining",
        more="It writes one file, which alsh.load opens.",
    )
    option = accelerate.add_argument
    option(
        "model",
        metavar="MODEL",
        help="a run, or a classifier such as resnet18 (torchvision), timm/resnet18.a1_in1k or "
        "microsoft/resnet-50 (Hugging Face)",
    )
    option("photos", type=Path, metavar="FOLDER", help="photos like those it will see; no labels")
    option("--out", type=Path, default=Path("fast.pt"), help="default: fast.pt")
    option(
        "--agreement",
        type=float,
        default=0.95,
        help="with the original's top class (default: 0.95)",
    )
    for sub in (evaluate, predict, accelerate):
        sub.add_argument(
            "--trust-code",
            action="store_true",
            help="import the selector, model or activation that the run names with _target_",
        )
    option("--weights", type=Path, help="a state dict, in place of the download")
    option("--images", type=int, default=1024, help="use at most this many (default: 1024)")
    option("--threads", type=int, default=1, help="as many as it will run on (default: 1)")
    option(
        "--no-integers", dest="integers", action="store_false", help="keep every layer in float32"
    )
    option(
        "--class-agreement",
        nargs="+",
        default=[],
        metavar="[NAME=]SHARE",
        help="a bound like --agreement for every class, or for those named",
    )
    option("--tolerance", type=float, help="the outputs are quantities, and may differ by this")
    option("--max-mb", type=float, help="the most that the weights may take")
    plot = command(
        "plot-loss",
        "plot the training loss of the latest run, or of those named",
        "RUN | key=value",
        "A RUN is a run's folder, a sweep's, or part of the name of either. Runs that differ only "
        "in their seeds are drawn as their mean, with a band from the lowest to the highest.",
    )
    plot.add_argument(
        "--smooth", type=float, default=0.0, help="weight of the past, from 0 to below 1"
    )
    plot.add_argument(
        "--metric",
        action="append",
        choices=("train-loss", "validation-loss", "validation-accuracy", "all"),
        help="what to draw (default: train-loss); repeat it for more panels",
    )
    plot.add_argument(
        "--runs", type=Path, help="where to look (default: the profile's runs, or all)"
    )
    plot.add_argument(
        "--out", type=Path, help="the figure's path (default: loss.png among the runs)"
    )
    inspect = command("inspect", "say what data or model a path holds")
    inspect.add_argument("path", type=Path)
    inspect.add_argument("--json", action="store_true")
    inspect.add_argument("--test", type=Path, help="a table's test file")
    inspect.add_argument("--label", help="a table's label column: a name, an index, first or last")
    inspect.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to leave out; repeat it for more",
    )
    inspect.add_argument("--task", default="auto", help="auto, classification or regression")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may be in any script
    parser = _parser()
    args, rest = parser.parse_known_args(argv)  # words may come on both sides of an option
    if rest and (not hasattr(args, "words") or any(word.startswith("-") for word in rest)):
        flags = getattr(args, "hydra_command", parser)._option_string_actions
        wrong = next((word for word in rest if word.startswith("-")), "").partition("=")[0]
        parser.error(f"unrecognized arguments: {' '.join(rest)}.{did_you_mean(wrong, flags)}")
    if args.command is None:
        parser.print_help()
        return 0
    try:
        with trusting(getattr(args, "trust_code", False)):
            _run(args, [*getattr(args, "words", []), *rest])
    except UserError as error:
        print(f"alsh: {error}", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:
        print(
            f"alsh: this command needs the package {str(error.name).partition('.')[0]}. Install the "
            '`experiments` extra, as in: pip install ".[experiments]" from the checkout',
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print(
            "\nalsh: interrupted. The same command carries on from the last checkpoint.",
            file=sys.stderr,
        )
        return 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(args: argparse.Namespace, words: list[str]) -> None:
    if hasattr(args, "hydra_command"):
        _run_with_settings(args, words)
    elif args.command == "inspect":
        _inspect(args)
    elif args.command == "studies":
        print(listing())
    elif args.command == "evaluate":
        from alsh.experiments.saved_runs.scoring import evaluate_saved

        evaluate_saved(args.path, args.data, args.batch_size, args.device, args.csv)
    elif args.command == "predict":
        from alsh.experiments.saved_runs.prediction import predict_files

        predict_files(args.path, args.files, args.top, args.csv, args.device)
    elif args.command == "accelerate":
        from alsh.experiments.saved_runs.accelerating import accelerate_model

        settings = (args.weights, args.agreement, args.images, args.threads, args.integers)
        limits = (args.class_agreement, args.tolerance, args.max_mb)
        accelerate_model(args.model, args.photos, args.out.expanduser(), *settings, *limits)
    elif args.command == "runs":
        from alsh.experiments.saved_runs.listing import list_runs

        list_runs(args.runs)


def _inspect(args: argparse.Namespace) -> None:
    from alsh.experiments.data.inspection import inspect_path
    from alsh.experiments.saved_runs.model_file import inspect_model, is_model_file

    if not is_model_file(args.path):
        found = inspect_path(args.path, args.test, args.task, args.label, args.ignore)
    elif args.test or args.label or args.ignore or args.task != "auto":
        raise UserError("--test, --label, --ignore and --task are for tables, not for a model")
    else:
        found = inspect_model(args.path)
    lines = (
        f"{k}: {', '.join(map(str, v)) if isinstance(v, list) else v}"
        for k, v in found.items()
        if v != []
    )
    print(json.dumps(found) if args.json else "\n".join(lines))


def _run_with_settings(args: argparse.Namespace, words: list[str]) -> None:
    if args.help:
        args.hydra_command.print_help()
        with suppress(ModuleNotFoundError):
            from alsh.experiments.launching.application import group_help

            print(f"\n{group_help(args)}")
        raise SystemExit(0)
    from alsh.experiments.launching.entry import run_command

    run_command(args, words)
