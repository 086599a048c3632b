"""Training longer: a finished run is the start of one that differs from it only in its length."""

from pathlib import Path

from alsh.experiments.storage import read_tensors, write_tensors
from alsh.experiments.training.runs import Config, Run, identity

# These rates depend on the epochs so far, and not on how many follow.
_OPEN_ENDED = ("step", "none")


def keep_last_state(run: Run) -> None:
    """What a longer run needs of the last checkpoint. The weights are in model.pt."""
    if run.config[_phase(run.config)]["decay"] in _OPEN_ENDED:
        state = read_tensors(run.checkpoint_path)
        write_tensors(_last_state(run), {k: v for k, v in state.items() if k != "model"})


def continue_shorter_run(run: Run) -> None:
    """Gives `run` its first checkpoint from the longest shorter run, or says why it cannot."""
    rest, length = _without_length(run.config)
    alike = [other for other in run.relatives() if _without_length(other.config)[0] == rest]
    alike.sort(key=lambda other: _without_length(other.config)[1])
    shorter = [o for o in alike if _without_length(o.config)[1] < length and o.is_finished()]
    if not shorter or run.checkpoint_path.exists():
        return
    phase = _phase(run.config)
    decay = run.config[phase]["decay"]
    if usable := [other for other in shorter if _last_state(other).exists()]:
        start = usable[-1]
        state = read_tensors(_last_state(start))
        run.write_record(state["history"], after=start)
        write_tensors(
            run.checkpoint_path, state | {"model": read_tensors(start.model_path)["model"]}
        )
        epochs = len(state["history"]["epochs"])
        print(f"Continuing {start.name} after its {epochs} epoch{'s' * (epochs != 1)}")
        return
    why = (
        "it was stored without its optimiser's state"
        if decay in _OPEN_ENDED
        else f"{phase}.decay={decay} fits the learning rate to a run's length. With {phase}.decay="
        "step or none, a longer run continues a shorter one"
    )
    print(f"Starting anew. The shorter run {shorter[-1].name} cannot be continued: {why}.")


def _phase(config: Config) -> str:
    return "retrain" if "retrain" in config else "baseline"


def _without_length(config: Config) -> tuple[Config, int]:
    section, key = ("schedule", "post_epochs") if "retrain" in config else ("baseline", "epochs")
    return identity(config) | {section: config[section] | {key: None}}, config[section][key]


def _last_state(run: Run) -> Path:
    return run.folder / "optimizer.pt"
