"""Tries plans: tuning images choose one, and held-out images must confirm it."""

from typing import NamedTuple

from alsh.acceleration.agreement import Top1
from alsh.acceleration.allocation import Plan
from alsh.acceleration.bounds import allowed_loss
from alsh.acceleration.promise import LOOKS, RISK, Promise
from alsh.acceleration.search import Candidate, Search, run
from alsh.acceleration.splitting import count

_STEPS_BACK = (0.6, 0.2)  # shares of a tuned plan's divergence, for the later looks
_ENOUGH_BUILDS, _MOST_BUILDS = 3, 5  # once one has passed, and while none has
_MOST_REPAIRS = 2  # builds that prune, which take far longer, when rounding alone has passed
_LEAST_FROM_PRUNING = 0.04  # of the time that rounding leaves
_LOSS_PER_ROOT = 0.35  # a first guess at the disagreement, over the root of the divergence
_NEAR = (0.85, 1.1)  # strains that are as good as 1
_SLACK = 0.5  # below this strain, a plan is safe, and a bolder one is worth another build


class _Tuned(NamedTuple):
    candidate: Candidate
    strain: float  # its expected loss over what is allowed, where that is the largest

    @property
    def affordable(self) -> float:
        """The divergence that would use up what is allowed. The loss follows its root."""
        return self.candidate.plan.divergence * min(30, (0.97 / max(self.strain, 1e-9)) ** 2)


class Trials:
    """One search for one promise. `obstacle` says why the last plan that failed did so."""

    def __init__(self, search: Search, promise: Promise) -> None:
        self.search, self.promise, self.obstacle = search, promise, ""
        self.images, risk = count(search.split.held_out), RISK * search.judge.risk_factor
        self.loss = allowed_loss(promise.agreement, self.images, risk)
        self.skipped_pruning = False

    def confirmed(self) -> Candidate | None:
        """The fastest candidate found that the held-out images show to keep the promise.

        Every plan that may be tested is fixed first. One that the held-out images had suggested
        would fit their luck, and the shares of the risk would not cover it.
        """
        if not (tuned := self._tuned()):
            return None
        chosen = [own.candidate.plan for own in tuned]
        if len(tuned) > 1 and tuned[1].strain < _SLACK:  # rounding is safe, so it can come last
            pruned = [plan for plan in self.search.plans if plan.selectors]
            between = _within(pruned, _STEPS_BACK[0] * chosen[0].divergence)
            chosen[1:1] = [between] if between and between.seconds < chosen[1].seconds else []
        mildest = chosen[-1]
        plans = self.search.plans if mildest.selectors else self.search.rounding_plans
        milder = (_within(plans, share * mildest.divergence) for share in _STEPS_BACK)
        looks = {id(plan): plan for plan in (*chosen, *milder) if plan}
        built = {id(own.candidate.plan): own.candidate for own in tuned}
        for key, plan in list(looks.items())[:LOOKS]:
            if self._passes(candidate := built.get(key) or self.search.built(plan)):
                return candidate
        return None

    def _passes(self, candidate: Candidate) -> bool:
        search, judge = self.search, self.search.judge
        outputs, wanted = run(candidate.fast, search.split.held_out), search.wanted.held_out
        scores = judge.scores(outputs, wanted)
        candidate.agreement, candidate.bound = float(scores.mean()), judge.bound(scores, RISK)
        search.say(f"agreement {candidate.agreement:.1%} on {self.images} held-out images")
        if self.promise.names:
            candidate.classes = self.promise.rows(scores, Top1.classes(wanted))
        if candidate.bound < self.promise.agreement:
            self.obstacle = "reached the agreement"
        elif harmed := self.promise.harmed(candidate.classes):
            self.obstacle = f"kept enough of class {harmed[0].name}"
            search.say(f"class {harmed[0]}")
        elif not search.fits(candidate.fast):
            self.obstacle = "fitted max_bytes"
        else:
            return True
        return False

    def _tuned(self) -> list[_Tuned]:
        """The fastest first. Rounding is quick to try, and shows whether pruning is worth its time."""
        search, guess = self.search, (self.loss / _LOSS_PER_ROOT) ** 2
        rounded = self._boldest(search.rounding_plans, guess, _MOST_BUILDS, _MOST_BUILDS)
        plans = [plan for plan in search.plans if plan.selectors]
        if rounded is None:
            pruned = self._boldest(plans, guess, _ENOUGH_BUILDS, _MOST_BUILDS)
        else:
            limit = (1 - _LEAST_FROM_PRUNING) * rounded.candidate.plan.seconds
            faster, guess = [plan for plan in plans if plan.seconds <= limit], rounded.affordable
            if _within(faster, guess):
                pruned = self._boldest(faster, guess, 1, _MOST_REPAIRS)
            else:
                pruned, self.skipped_pruning = None, bool(plans)
        return [own for own in (pruned, rounded) if own]

    def _boldest(self, plans: list[Plan], guess: float, enough: int, most: int) -> _Tuned | None:
        """Of those tried whose strain is within 1. `guess` is the divergence to start at."""
        best, has_failed = None, False
        for builds in range(1, most + 1):
            within = sum(plan.divergence <= guess for plan in plans)
            if not plans or (best is not None and not within):
                break
            # A guess beyond what has failed already is no guide.
            is_guide = builds == 1 or 0 < within < len(plans) + (not has_failed)
            place = max(0, within - 1) if is_guide else len(plans) // 2
            candidate = self.search.built(plans[place])
            tried = _Tuned(candidate, self._strain(candidate))
            if tried.strain <= _NEAR[1]:
                best, plans = tried, plans[place + 1 :]
            else:
                has_failed, plans = True, plans[:place]
            guess = tried.affordable
            is_enough = builds >= enough and tried.strain > _SLACK
            if best is not None and (_NEAR[0] <= tried.strain <= _NEAR[1] or is_enough):
                break
        return best

    def _strain(self, candidate: Candidate) -> float:
        search, judge, wanted = self.search, self.search.judge, self.search.wanted
        outputs = run(candidate.fast, search.split.tuning)
        found = judge.expected_loss(outputs, wanted.tuning, wanted.fitting)
        search.say(f"expecting an agreement of {1 - found:.1%}")
        strains = {"reached the agreement": found / self.loss}
        if self.promise.names and isinstance(judge, Top1):
            chances = judge.chances_of_change(outputs, wanted.tuning, wanted.fitting)
            classes = map(Top1.classes, ([*wanted.tuning, *wanted.fitting], wanted.held_out))
            for label, own in self.promise.strains(chances, *classes).items():
                strains[f"was likely to keep enough of class {self.promise.names[label]}"] = own
        failed = [obstacle for obstacle, strain in strains.items() if strain > _NEAR[1]]
        self.obstacle = failed[0] if failed else self.obstacle
        return max(strains.values())


def _within(plans: list[Plan], divergence: float) -> Plan | None:
    return next((plan for plan in reversed(plans) if plan.divergence <= divergence), None)
